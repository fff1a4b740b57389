"""Levenberg–Marquardt on all the unknowns at once."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from estimator.arrays import Complexes, Floats
from estimator.ml.layout import ENDS, Layout
from estimator.ml.model import Model, State

# Rounding leaves about 1e-30 of the power. Nothing below this level is taken for a path.
ROUNDING = 1e-24
# The prior on a path's power falls off like power ** -_THRIFT above _FAINT noise variances of
# energy. Where several sets of gains explain the data alike, it picks the sparsest. It shrinks a
# gain by at most a fifth of its standard error.
_THRIFT = 1.5
_FAINT = 30.0
UNKNOWN_PHASE = 100.0  # radians: a prior so wide that it only keeps matrices regular


@dataclass(frozen=True, eq=False)
class Problem:
    """What is to be fitted."""

    layout: Layout
    data: Complexes  # [slot, rx, tx], in the layout's order, weighted
    # [end, (log amplitude, phase)]: the standard deviation expected of the chains.
    chain_spread: Floats | None = None

    @property
    def uncalibrated_ends(self) -> list[int]:
        """The ends whose chains may have any phase."""
        spread = self.chain_spread
        return [end for end in ENDS if spread is not None and spread[end, 1] == UNKNOWN_PHASE]

    def precisions(self, state: State) -> Floats:
        """The prior's inverse variance for each real parameter.

        It is too weak to bias what the data decides. A gain is expected to be no larger than the
        whole signal, which stops two paths from growing without limit while they cancel, and a
        direction or a slot's phase is expected within a radian or two.
        """
        parts = [np.full(2 * len(state), 2.0), np.ones(4 * len(state))]
        if state.phases is not None:
            parts.append(np.full(len(state.phases), 0.3))
        if state.log_chains is not None and self.chain_spread is not None:
            for logs, spread in zip(state.log_chains, self.chain_spread, strict=True):
                parts.append(np.repeat(spread**-2.0, len(logs)))
        return np.concatenate(parts)


class Fit:
    """A state and how well it explains a problem's data."""

    def __init__(self, problem: Problem, state: State) -> None:
        self.problem = problem
        self.state = state
        self.model = Model(problem.layout, state)
        self.residual = self.model.matrices()
        np.subtract(problem.data, self.residual, out=self.residual)
        self.energy = float(np.vdot(self.residual, self.residual).real)
        entries = self.residual.size
        self.mean_square = self.energy / entries + ROUNDING
        powers = state.gains.real**2 + state.gains.imag**2
        self._faint = _FAINT * self.mean_square / entries
        penalty = float((powers + _THRIFT * np.log1p(powers / self._faint)).sum())
        self._powers = powers
        if state.log_chains is not None and problem.chain_spread is not None:
            for logs, (amplitude, phase) in zip(
                state.log_chains, problem.chain_spread, strict=True
            ):
                penalty += ((logs.real / amplitude) ** 2 + (logs.imag / phase) ** 2).sum() / 2
        # Minus the log posterior with the noise level unknown. A fall of x means that x noise
        # variances of energy have been explained.
        self.cost = entries * float(np.log(self.mean_square)) + penalty

    @cached_property
    def freedom(self) -> float:
        """The number of complex entries, less what the fit has used up."""
        layout, state = self.problem.layout, self.state
        used = unknowns(layout, len(state), state.phases is not None, state.log_chains is not None)
        return max(layout.entries - used / 2, 0.5)

    @property
    def variance(self) -> float:
        """The noise variance that the residual implies."""
        return self.mean_square * self.residual.size / self.freedom

    @cached_property
    def normal(self) -> Floats:
        return self.model.normal_matrix()

    def prior_pull(self, precisions: Floats) -> tuple[Floats, Floats]:
        """The prior's terms in the normal matrix's diagonal and in the gradient."""
        state, paths = self.state, len(self.state)
        stiffness = precisions * (self.mean_square / 2)
        gains = stiffness[: 2 * paths].reshape(2, paths)
        gains += _THRIFT * self.mean_square / (self._faint + self._powers)
        # Directions and slot phases have no place that they are pulled towards.
        offsets = [state.gains.real, state.gains.imag, np.zeros(state.chain_start - 2 * paths)]
        for logs in state.log_chains or ():
            offsets += [logs.real, logs.imag]
        return stiffness, stiffness * np.concatenate(offsets)

    def lead_over(self, other: "Fit") -> float:
        """The log of how much likelier this fit is than `other`."""
        return (other.cost - self.cost) * min(self.freedom, other.freedom) / self.residual.size


def unknowns(layout: Layout, paths: int, slot_phase: bool, chain_gains: bool) -> int:
    """The number of real unknowns that the data must decide."""
    count = paths * (2 + sum(min(end.rank, 2) for end in layout.ends))
    if slot_phase:
        count += len(layout.order) - 1
    if chain_gains:
        count += sum(2 * (end.elements - 1) for end in layout.ends)
    return count


def refine(fit: Fit, steps: int = 60, tolerance: float = 0.01) -> Fit:
    """Descend until a step would lower the cost by less than `tolerance`."""
    precisions = fit.problem.precisions(fit.state)
    damping = 1e-6
    for _ in range(steps):
        stiffness, pull = fit.prior_pull(precisions)
        gradient = fit.model.gradient(fit.residual) - pull
        diagonal = fit.normal.diagonal()
        diagonal = diagonal + 1e-10 * diagonal.max()
        while True:
            damped = fit.normal.copy()
            damped.flat[:: len(damped) + 1] += damping * diagonal + stiffness
            step = np.asarray(np.linalg.solve(damped, gradient), dtype=float)
            promised = step @ (gradient + damping * diagonal * step) / fit.mean_square
            if not promised > tolerance:
                return fit
            trial = Fit(fit.problem, fit.state.stepped(_bounded(step, fit.state)))
            if trial.cost < fit.cost:
                break
            damping = max(10 * damping, 1e-4)
        achieved = (fit.cost - trial.cost) / promised
        damping = max(damping * (0.1 if achieved > 0.6 else 1 if achieved > 0.25 else 4), 1e-12)
        fit = trial
    return fit


def with_best_gains(problem: Problem, state: State) -> Fit:
    fit = Fit(problem, state)
    gains = slice(2 * len(state))
    normal = fit.normal[gains, gains]
    ridge = (fit.mean_square + 1e-12 * normal.max()) * np.eye(len(normal))
    step = np.zeros(len(fit.normal))
    step[gains] = np.linalg.solve(normal + ridge, fit.model.gradient(fit.residual)[gains])
    return Fit(problem, state.stepped(step))


def _bounded(step: Floats, state: State) -> Floats:
    """Shorten a step that would change a chain by so much that its exponential could overflow."""
    if state.log_chains is None:
        return step
    return step / max(1.0, float(np.abs(step[state.chain_start :]).max()) / 2)
