"""Other directions that would explain a path about as well: mirror images and grating lobes."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from estimator.arrays import Complexes, Floats
from estimator.ml.layout import ENDS, End, facing
from estimator.ml.model import Model, State
from estimator.ml.order import with_best_gains
from estimator.ml.refine import Fit, refine
from estimator.ml.search import Search

DECIDED = 12.0  # a log likelihood ratio beyond which the loser is forgotten
_FEW_PATHS = 6  # up to here every path adapts to a rival; beyond, only the one concerned


@dataclass(frozen=True, eq=False)
class Rival:
    """Another state, with the same paths in the same order, and the chance that it is the truth."""

    state: State
    end: int
    probability: float


def probability(lead: float) -> float:
    """The chance of the loser, of two hypotheses whose log likelihoods differ by `lead`."""
    return float(1 / (1 + np.exp(max(lead, 0.0))))


def challenge(fit: Fit, search: Search) -> tuple[Fit, list[Rival]]:
    """Try each path's rivals. Returns the best fit found, and the rivals it does not rule out."""
    for _ in range(4):
        start, rivals = fit, []
        for end, path, direction in list(_candidates(fit, search)):
            other = _moved(fit, end, path, direction)
            lead = fit.lead_over(other)
            if lead < -0.1:
                fit = other
            elif lead < DECIDED and _differs(other.state, fit, end, path):
                rivals.append(Rival(other.state, end, probability(lead)))
        if fit is start:
            break
        fit = refine(fit)
    return fit, rivals


def seen_from(fit: Fit, end: int) -> Complexes:
    """[slot, element, path]: the data as `end` sees each path, with the other paths taken away.

    Correlating this with a plane wave tests another direction for the path at that end.
    """
    model, own = fit.model, fit.problem.layout.ends[end]
    near, far = model.steering[end], model.steering[1 - end]
    far_power = (np.abs(far[..., 0]) ** 2).sum(axis=1)[:, None, None]
    seen = facing(fit.residual, end) @ far.conj() + near * fit.state.gains * far_power
    # `near` is a plane wave times the chains and slot factors; match those and keep the wave.
    factors = near[..., :1] * own.steering(fit.state.directions[end, :1]).conj()
    return np.asarray(seen * factors.conj())


def _candidates(fit: Fit, search: Search) -> Iterator[tuple[int, int, Floats]]:
    """(end, path, direction) wherever a quick look cannot rule the direction out."""
    layout, state = fit.problem.layout, fit.state
    energy = np.abs(state.gains) ** 2 * fit.normal[0, 0] / fit.variance
    for end in ENDS:
        surface, scanner, directions = layout.ends[end], search.scanners[end], state.directions[end]
        if surface.rank == 0:
            continue
        seen = seen_from(fit, end)
        mirrors = directions * [1, 1, -1]
        both = surface.steering(np.concatenate([directions, mirrors])).conj()
        own, mirrored = np.abs(
            np.einsum("snkl,snl->kl", both.reshape(*seen.shape[:2], 2, -1), seen)
        )
        # A rival is refined before it is judged, so it may start well behind.
        needed = own * np.sqrt(np.clip(0.75 - DECIDED / np.maximum(energy, 1e-9), 0, 1))
        for path in np.flatnonzero(mirrored >= needed):
            yield end, int(path), mirrors[path]
        if surface.rank == 1:
            continue  # a cone of directions fits equally, as the error bars show
        scores = np.abs(scanner.correlate(seen))
        for known in (directions, mirrors):
            scores[_separation(surface, scanner.directions, known) < 1.5] = 0
        for path in np.flatnonzero(scores.max(axis=0) > needed):
            yield end, int(path), scanner.directions[scores[:, path].argmax()]


def _separation(surface: End, first: Floats, second: Floats) -> Floats:
    """[first, second]: the mean square phase between two plane waves across the aperture."""
    weighted = first @ surface.spread
    squares = np.einsum("gx,gx->g", weighted, first)[:, None]
    squares = squares + np.einsum("lx,lx->l", second @ surface.spread, second)
    return np.asarray(squares - 2 * weighted @ second.T)


def _differs(state: State, fit: Fit, end: int, path: int) -> bool:
    """Whether a rival stayed apart, rather than sliding back to the fit's own direction."""
    return bool(
        np.linalg.norm(state.directions[end, path] - fit.state.directions[end, path]) > 0.02
    )


def _moved(fit: Fit, end: int, path: int, direction: Floats) -> Fit:
    """The best fit near the one in which a path has another direction at one end."""
    problem, state = fit.problem, fit.state
    directions = state.directions.copy()
    directions[end, path] = direction
    moved = replace(state, directions=directions)
    if len(state) <= _FEW_PATHS:
        return refine(with_best_gains(problem, moved), steps=10, tolerance=0.05)
    index = np.array([path])
    data = fit.residual + Model(problem.layout, state.only(index)).matrices()
    alone = with_best_gains(replace(problem, data=data), moved.only(index))
    found = refine(alone, steps=4, tolerance=0.1).state
    gains = state.gains.copy()
    gains[path], directions[:, path] = found.gains[0], found.directions[:, 0]
    return Fit(problem, replace(found, gains=gains, directions=directions))
