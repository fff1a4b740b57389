"""CPU time and peak memory of `estimate`, `parafac_als` and TensorLy's `parafac`, side by side.

python benchmarks/estimator_speed.py [--draws 100]

All three get the same simulated draws of the paper's setting, with 3 paths given, on one thread.
TensorLy comes with `pip install ".[benchmark]"`.
"""

import argparse
import time
import tracemalloc
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from tensorly.decomposition import parafac
from threadpoolctl import threadpool_limits

from estimator import Sounding, estimate, parafac_als
from estimator.synthetic import draw_trial

PATHS = 3
Method = Callable[[Sounding], object]


def tensorly_by_slot(sounding: Sounding) -> None:
    """The paper's tensors, one per slot: the moving end's two axes by the other end's elements."""
    side = round(np.sqrt(sounding.csi.shape[1]))
    for slot, matrix in enumerate(sounding.csi):
        rx_moves = slot < len(sounding) // 2
        tensor = (matrix if rx_moves else matrix.T).reshape(side, side, -1)
        parafac(tensor, PATHS, init="svd", tol=1e-6)


METHODS: dict[str, Method] = {
    "`estimate`": lambda sounding: estimate(sounding, PATHS),
    "`parafac_als`": lambda sounding: parafac_als(sounding, PATHS),
    "TensorLy": tensorly_by_slot,
}
OPTIONS: dict[str, Method] = {
    "number of paths not given": estimate,
    "`slot_phase`": lambda sounding: estimate(sounding, PATHS, slot_phase=True),
    "`chain_gains`": lambda sounding: estimate(sounding, PATHS, chain_gains=True),
    "both": lambda sounding: estimate(sounding, PATHS, slot_phase=True, chain_gains=True),
}


def measure(
    methods: dict[str, Method], side: int, slots: int, draws: int
) -> dict[str, tuple[float, float]]:
    """For each method, the mean CPU time in seconds and the peak of allocated memory in bytes."""
    seconds, peaks = dict.fromkeys(methods, 0.0), {}
    size = {"rx_size": (side, side), "tx_size": (side, side), "rx_slots": slots, "tx_slots": slots}
    for draw in range(draws):
        # Without the noise level `estimate` has more to do.
        trial = draw_trial(np.random.default_rng(draw), **size)
        sounding = replace(trial.sounding, noise_variance=None)
        for name, method in methods.items():
            if draw == 0:  # this run also warms up
                tracemalloc.start()
                method(sounding)
                peaks[name] = tracemalloc.get_traced_memory()[1]
                tracemalloc.stop()
            start = time.process_time()
            method(sounding)
            seconds[name] += (time.process_time() - start) / draws
    return {name: (seconds[name], peaks[name]) for name in methods}


def cell(seconds: float, peak: float) -> str:
    return f"{seconds * 1e3:,.1f} ms, {peak / 1e6:,.1f} MB"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=100, help="for 4×4; larger cases take fewer")
    draws = parser.parse_args().draws
    with threadpool_limits(1):
        for method in METHODS.values():  # imports are not part of any figure
            method(draw_trial(np.random.default_rng(0)).sounding)
        print(f"| Surfaces | I = J | Draws | {' | '.join(METHODS)} | TensorLy / `estimate` |")
        print("|---" * (len(METHODS) + 4) + "|")
        cases = (4, 10, 1), (8, 10, 5), (16, 10, 30), (4, 100, 10), (8, 100, 30), (16, 100, 100)
        for side, slots, fewer in cases:
            count = max(draws // fewer, 1)
            results = measure(METHODS, side, slots, count)
            cells = " | ".join(cell(*result) for result in results.values())
            ratio = results["TensorLy"][0] / results["`estimate`"][0]
            print(f"| {side}×{side} | {slots} | {count} | {cells} | {ratio:.1f} |", flush=True)
        print("\n| `estimate`, 4×4, I = J = 10 | Time, memory |\n|---|---|")
        for name, result in measure(OPTIONS, 4, 10, draws).items():
            print(f"| {name} | {cell(*result)} |")


if __name__ == "__main__":
    main()
