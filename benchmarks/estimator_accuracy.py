"""Accuracy of `estimate` at unseen shapes, on simulated draws and on outside data.

python benchmarks/estimator_accuracy.py [--draws 1000] [--outside-data FOLDER]
"""

import argparse
import json
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.optimize import linear_sum_assignment
from threadpoolctl import threadpool_limits

from estimator import Channel, Sounding, cramer_rao_bound, estimate
from estimator.geometry import SPEED_OF_LIGHT, grid, morph
from estimator.synthetic import Trial, draw_trial


def db(ratio: float) -> str:
    return f"{10 * np.log10(ratio):.1f} dB"


def nmse(predicted: np.ndarray, truth: np.ndarray, common_phase: bool = False) -> float:
    if common_phase:
        predicted = predicted * np.exp(1j * np.angle(np.vdot(predicted, truth)))
    return float(np.sum(np.abs(predicted - truth) ** 2) / np.sum(np.abs(truth) ** 2))


def noisy(rng: np.random.Generator, csi: np.ndarray, snr_db: float) -> np.ndarray:
    deviation = np.sqrt(np.mean(np.abs(csi) ** 2) * 10 ** (-snr_db / 10) / 2)
    return csi + deviation * (rng.normal(size=csi.shape) + 1j * rng.normal(size=csi.shape))


def impaired(
    rng: np.random.Generator, snr_db: float, slot_phase: bool, chain_degrees: float, slots: int
) -> Trial:
    """The paper's setting on an imperfect bench. The estimator is not told the noise level."""
    trial = draw_trial(rng, snr_db=snr_db, rx_slots=slots, tx_slots=slots)
    sounding, truth = trial.sounding, trial.channel
    if chain_degrees:
        size = (2, len(trial.rx_flat))
        chains = 10 ** (rng.normal(size=size) / 20)
        chains = chains * np.exp(1j * np.radians(chain_degrees) * rng.normal(size=size))
        truth = replace(truth, rx_chains=chains[0], tx_chains=chains[1])
    clean = truth.predict(sounding.rx_positions, sounding.tx_positions)
    csi = noisy(rng, clean, snr_db)
    if slot_phase:
        csi *= np.exp(2j * np.pi * rng.random((len(csi), 1, 1)))
    sounding = replace(sounding, csi=csi, noise_variance=None)
    return replace(trial, sounding=sounding, channel=truth, clean_csi=clean)


def covered(fitted: Channel, truth: Channel) -> np.ndarray:
    """[interval, path]: whether the truth lies in each kind of 95% interval."""
    distance = -(truth.arrivals @ fitted.arrivals.T + truth.departures @ fitted.departures.T)
    true, found = linear_sum_assignment(distance)
    gain = fitted.gains[found] - truth.gains[true]
    arrival = fitted.arrivals[found] - truth.arrivals[true]
    departure = fitted.departures[found] - truth.departures[true]
    errors = np.column_stack([gain.real, gain.imag, arrival, departure])
    deviations = np.sqrt(fitted.covariance.diagonal()[: 8 * len(fitted.gains)]).reshape(-1, 8)
    inside = np.abs(errors) < 1.96 * deviations[found]
    return np.stack(
        [
            inside[:, :2].mean(axis=1),
            inside[:, 2:].mean(axis=1),
            np.abs(gain) < 1.96 * fitted.gain_errors[found],
            np.linalg.norm(arrival, axis=1) < 1.96 * fitted.arrival_errors[found],
            np.linalg.norm(departure, axis=1) < 1.96 * fitted.departure_errors[found],
        ]
    )


def simulated_row(
    name: str,
    draws: int,
    snr_db: float = 10,
    paths: int | None = 3,
    slot_phase: bool = False,
    chain_degrees: float = 0,
    slots: int = 10,
) -> tuple[str, np.ndarray]:
    """A row of the table, and the share of each kind of interval that held the truth."""
    errors, bounds, coverage, trusted = [], [], [], 0
    options = {"slot_phase": slot_phase, "chain_gains": bool(chain_degrees)}
    for draw in range(draws):
        trial = impaired(np.random.default_rng(draw), snr_db, slot_phase, chain_degrees, slots)
        sounding = trial.sounding
        unseen = trial.unseen_rx_positions, trial.unseen_tx_positions
        fitted = estimate(sounding, paths, **options)
        errors.append(nmse(fitted.predict(*unseen), trial.unseen_csi, slot_phase))
        variance = np.mean(np.abs(trial.clean_csi) ** 2) * 10 ** (-snr_db / 10)
        training = sounding.rx_positions, sounding.tx_positions
        bounds.append(cramer_rao_bound(trial.channel, *training, variance, *unseen, **options))
        coverage.append(covered(fitted, trial.channel))
        trusted += fitted.verdict.trusted
    mean, bound = np.mean(errors), np.mean(bounds)
    cells = [name, f"{snr_db:g} dB", db(mean), db(np.median(errors)), db(np.max(errors))]
    cells += [db(bound), db(mean / bound), f"{trusted / draws:.1%}"]
    return row(cells), np.concatenate(coverage, axis=1).mean(axis=1)


def simulated_tables(draws: int) -> Iterator[str]:
    yield header("Case", "SNR", "Mean", "Median", "Worst", "Bound", "Mean over bound", "Trusted")
    few = max(draws // 4, 1)
    cases = [("3 paths given", draws, {"snr_db": snr}) for snr in (0, 10, 20, 30)]
    cases += [
        ("Number of paths not given", draws, {"paths": None}),
        ("I = J = 2", draws, {"slots": 2}),
        ("Random slot phases", draws, {"slot_phase": True}),
        ("Chains off by 10° and 1 dB", few, {"snr_db": 30, "chain_degrees": 10}),
        ("Both of those", few, {"snr_db": 30, "chain_degrees": 10, "slot_phase": True}),
        ("Random chain phases", few, {"snr_db": 20, "chain_degrees": 360}),
        (
            "Random chain and slot phases",
            few,
            {"snr_db": 20, "chain_degrees": 360, "slot_phase": True},
        ),
    ]
    intervals = []
    for name, count, options in cases:
        line, coverage = simulated_row(name, count, **options)
        yield line
        shares = [f"{share:.1%}" for share in coverage]
        if options.get("slot_phase") or options.get("chain_degrees") == 360:
            shares[0] = shares[2] = "no true phase"
        intervals.append(row([name, f"{options.get('snr_db', 10)} dB", *shares]))
    yield ""
    kinds = "Re, Im of gain", "x, y, z of direction", "`gain_errors`", "`arrival_errors`"
    yield header("Truth within 1.96 errors", "SNR", *kinds, "`departure_errors`")
    yield from intervals


def read_link(path: Path) -> Channel:
    """A ray-traced path list, with both surfaces turned to face the strongest path."""
    link = json.loads(path.read_text(encoding="utf-8"))
    ends = []
    for end in ("arrival", "departure"):
        zenith = np.array([ray[f"{end}_zenith"] for ray in link["paths"]])
        azimuth = np.array([ray[f"{end}_azimuth"] for ray in link["paths"]])
        across = np.sin(zenith) * np.exp(1j * azimuth)
        directions = np.column_stack([across.real, across.imag, np.cos(zenith)])
        normal, level = directions[0], np.array([-np.sin(azimuth[0]), np.cos(azimuth[0]), 0])
        ends.append(directions @ np.column_stack([level, np.cross(normal, level), normal]))
    gains = np.array([complex(ray["re"], ray["im"]) for ray in link["paths"]])
    return Channel(gains, *ends, link["carrier_hz"])


def sound_link(rng: np.random.Generator, truth: Channel, snr_db: float) -> Sounding:
    """Ten Rx slots, ten Tx slots and ten that morph both, with random shapes."""
    wavelength = SPEED_OF_LIGHT / truth.carrier_hz
    shapes = rng.uniform(-wavelength, wavelength, (2, 30, 16))
    shapes[0, 10:20] = shapes[1, :10] = 0
    rx, tx = morph(grid(4, 4, wavelength / 2), shapes)
    return Sounding(noisy(rng, truth.predict(rx, tx), snr_db), rx, tx, truth.carrier_hz)


def outside_row(name: str, soundings: list[Sounding], truths: list[np.ndarray], split: int) -> str:
    errors, paths, trusted = [], [], 0
    for sounding, truth in zip(soundings, truths, strict=True):
        check = sounding.select(slice(split, None))
        fitted = estimate(sounding.select(slice(split)), check=check)
        errors.append(nmse(fitted.predict(check.rx_positions, check.tx_positions), truth[split:]))
        paths.append(len(fitted.gains))
        trusted += fitted.verdict.trusted
    found = f"{np.median(paths):.0f}"
    return row([name, db(np.mean(errors)), found, f"{trusted} of {len(errors)}"])


def outside_table(folder: Path, draws: int = 5) -> Iterator[str]:
    yield header("Outside data", "Unseen shapes", "Paths fitted", "Trusted")
    rng = np.random.default_rng(0)
    for name in ("street_28ghz.npz", "room_28ghz.npz"):
        clean = Sounding.load(folder / "raytraced" / name)
        soundings = [replace(clean, csi=noisy(rng, clean.csi, 20)) for _ in range(draws)]
        yield outside_row(f"`{name}`, 20 dB", soundings, [clean.csi] * draws, 20)
        yield outside_row(f"`{name}`, no noise", [clean], [clean.csi], 20)
    horn = Sounding.load(folder / "measured" / "horn_28ghz.npz")
    yield outside_row("`horn_28ghz.npz`, measured", [horn], [horn.csi], 4)
    for path in sorted((folder / "raytraced" / "links").glob("*.json")):
        truth = read_link(path)
        soundings = [sound_link(rng, truth, 20) for _ in range(draws)]
        truths = [truth.predict(each.rx_positions, each.tx_positions) for each in soundings]
        yield outside_row(
            f"Link {path.stem}, {len(truth.gains)} rays, 20 dB", soundings, truths, 20
        )


def row(cells: list[str]) -> str:
    return f"| {' | '.join(cells)} |"


def header(*names: str) -> str:
    return f"{row(list(names))}\n|{'---|' * len(names)}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=1000, help="a quarter of it with chains")
    parser.add_argument("--outside-data", type=Path, help="holds raytraced/ and measured/")
    arguments = parser.parse_args()
    with threadpool_limits(1):
        for line in simulated_tables(arguments.draws) if arguments.draws else ():
            print(line, flush=True)
        if arguments.outside_data:
            print()
            for line in outside_table(arguments.outside_data):
                print(line, flush=True)


if __name__ == "__main__":
    main()
