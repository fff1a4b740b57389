"""Wall-clock time of one simulated round, of `hil --help` and of `hil demo`."""

import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import hil


def median_seconds(action, repeats):
    times = []
    for number in range(repeats + 1):
        began = time.perf_counter()
        action(number)
        times.append(time.perf_counter() - began)
    return statistics.median(times[1:])  # The first fills the caches.


def command(*arguments):
    executable = Path(sys.executable).with_name("hil")
    subprocess.run([executable, *arguments], check=True, capture_output=True)


def main():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        campaign = hil.load_campaign(hil.init(folder))
        rows = {
            "A one-round run of `hil init`'s bench in Python: plan, samples, store, both fits": (
                lambda n: hil.run_campaign(campaign, folder / f"run{n}", backend="sim"),
                15,
            ),
            "`hil --help`": (lambda _: command("--help"), 15),
            "`hil demo`": (lambda n: command("demo", "--out", folder / f"demo{n}"), 3),
        }
        print("| | Median |\n|---|---|")
        for label, (action, repeats) in rows.items():
            print(f"| {label} | {median_seconds(action, repeats):.2f} s |")


if __name__ == "__main__":
    main()
