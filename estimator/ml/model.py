"""The unknowns, the matrices they predict, and the derivatives of those.

The real parameters are, in order: six rows of one number per path (Re gain, Im gain, two steps
in the arrival's tangent plane, two in the departure's); a phase per slot, if fitted; and, if
fitted, the Rx chains' log amplitudes, their phases, and the same for the Tx.

In each slot the derivative by a path's parameter is an outer product u vᵀ. The normal matrix is
therefore a sum of Hadamard products of small Gram matrices, and the Jacobian is never formed.
"""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from estimator.arrays import Complexes, Floats, Ints
from estimator.ml.layout import ENDS, RX, TX, Block, Layout, facing

# Which of an end's vectors (steering, its two derivatives) each of the six parameters uses.
_VECTORS = (np.array([0, 0, 1, 2, 0, 0]), np.array([0, 0, 0, 0, 1, 2]))
_PLANE = np.eye(3)[:2]


@dataclass(frozen=True, eq=False)
class State:
    """One value of all the unknowns."""

    gains: Complexes  # [path], between the centres of the two ends
    directions: Floats  # [end, path, 3]
    phases: Floats | None = None  # [slot]
    log_chains: tuple[Complexes, ...] | None = None  # [end][element]

    def __len__(self) -> int:
        return len(self.gains)

    @cached_property
    def tangents(self) -> Floats:
        """Two unit vectors across each direction, [end, path, 2, 3]. A reflection has no poles."""
        mirror = self.directions.copy()
        mirror[..., 2] += np.copysign(1.0, mirror[..., 2])
        scaled = mirror[..., :2] / np.abs(mirror[..., 2:])
        return np.asarray(_PLANE - scaled[..., None] * mirror[..., None, :])

    @property
    def chain_start(self) -> int:
        """The number of parameters that come before the chains'."""
        return 6 * len(self) + (0 if self.phases is None else len(self.phases))

    def stepped(self, step: Floats) -> "State":
        """The state after adding `step` to the real parameters."""
        paths = len(self)
        rows = step[: 6 * paths].reshape(3, 2, paths)
        directions = self.directions + np.einsum("ekl,elkx->elx", rows[1:], self.tangents)
        directions /= np.sqrt(np.einsum("elx,elx->el", directions, directions))[..., None]
        phases, chains = self.phases, self.log_chains
        if phases is not None:
            phases = phases + step[6 * paths : self.chain_start]
        if chains is not None:
            parts = np.split(step[self.chain_start :], [2 * len(chains[RX])])
            chains = tuple(
                logs + part[: len(logs)] + 1j * part[len(logs) :]
                for logs, part in zip(chains, parts, strict=True)
            )
        return State(self.gains + rows[0, 0] + 1j * rows[0, 1], directions, phases, chains)

    def with_path(self, gain: complex, directions: Floats) -> "State":
        """One more path, with `directions` [end, 3]."""
        joined = np.concatenate([self.directions, directions[:, None]], axis=1)
        return State(np.append(self.gains, gain), joined, self.phases, self.log_chains)

    def only(self, paths: Ints) -> "State":
        return replace(self, gains=self.gains[paths], directions=self.directions[:, paths])


class Model:
    """A state at the positions of a layout."""

    def __init__(self, layout: Layout, state: State) -> None:
        self.layout = layout
        self.state = state
        # [end][slot, element, path], with chain gains, slot weights and slot phases.
        self.steering = [layout.ends[end].steering(state.directions[end]) for end in ENDS]
        if state.log_chains is not None:
            for steering, logs in zip(self.steering, state.log_chains, strict=True):
                steering *= np.exp(logs)[:, None]
        scaled = layout.weighted or state.phases is not None
        self.plain = not scaled and state.log_chains is None
        if scaled:
            factors = self.slot_factors[:, None, None]
            for block in layout.blocks:
                self.steering[block.moving][block.slots] *= factors[block.slots]

    @property
    def slot_factors(self) -> Complexes:
        phases = 0.0 if self.state.phases is None else self.state.phases
        return np.asarray(self.layout.weights * np.exp(1j * phases))

    def matrices(self) -> Complexes:
        """[slot, rx, tx]"""
        return (self.steering[RX] * self.state.gains) @ self.steering[TX].swapaxes(1, 2)

    def bare(self, matrices: Complexes) -> Complexes:
        """`matrices` matched to the chains and slot factors, for correlating with plane waves."""
        if self.layout.weighted or self.state.phases is not None:
            matrices = matrices * self.slot_factors.conj()[:, None, None]
        if self.state.log_chains is not None:
            rx, tx = self.state.log_chains
            matrices = matrices * np.exp(rx[:, None] + tx).conj()
        return matrices

    def gradient(self, residual: Complexes) -> Floats:
        """Re Jᴴ residual, for the Jacobian J of `matrices`."""
        state, paths = self.state, len(self.state)
        rows = np.empty((3, 2, paths))
        by_element = []
        for end in ENDS:
            terms = (facing(residual, end) @ self.steering[1 - end].conj()).conj()
            terms *= self.steering[end]
            moments = self.layout.ends[end].moments.reshape(-1, 4)
            sums = (moments.T @ terms.reshape(-1, paths).view(float)).view(complex)
            pull = (sums[1:] * state.gains).imag
            rows[1 + end] = -np.einsum("lkx,xl->kl", state.tangents[end], pull)
            by_element.append(terms)
        rows[0] = sums[0].real, -sums[0].imag
        parts = [rows.ravel()]
        if state.phases is not None:
            parts.append(-(by_element[RX].sum(axis=1) @ state.gains).imag)
        if state.log_chains is not None:
            for terms in by_element:
                chain_sums = terms.sum(axis=0) @ state.gains
                parts += [chain_sums.real, -chain_sums.imag]
        return np.concatenate(parts)

    def normal_matrix(self) -> Floats:
        """Re JᴴJ. The Fisher information is twice this over the noise variance."""
        paths = len(self.state)
        # Three complex blocks: (gain, arrival) with itself, with departure, departure with itself.
        near = np.zeros((3, paths, 3, paths), dtype=complex)
        cross = np.zeros((3, paths, 2, paths), dtype=complex)
        far = np.zeros((2, paths, 2, paths), dtype=complex)
        for block in self.layout.blocks:
            rx, tx = (self._gram(end, block.slots_of(end)) for end in ENDS)
            near += rx * tx[:1, :, :1]
            cross += rx[:, :, :1] * tx[:1, :, 1:]
            far += rx[:1, :, :1] * tx[1:, :, 1:]
        normal = np.empty((6, paths, 6, paths))
        normal[1:4, :, 1:4], normal[1:4, :, 4:], normal[4:, :, 4:] = near.real, cross.real, far.real
        normal[4:, :, 1:4] = cross.real.transpose(2, 3, 0, 1)
        # The derivative by Re gain is −j times that by Im gain.
        normal[0, :, 1:4], normal[0, :, 4:] = -near[0].imag, -cross[0].imag
        normal[0, :, 0] = normal[1, :, 1]
        square = normal.reshape(6 * paths, -1)
        square[paths:, :paths] = square[:paths, paths:].T
        if self.state.phases is None and self.state.log_chains is None:
            return square
        return self._with_nuisance(square)

    @cached_property
    def _levers(self) -> Floats:
        """[end, 4, 3L complex]: turns (1, x, y, z) into the factors that make `_vectors`."""
        levers = np.zeros((2, 4, 3, len(self.state)), dtype=complex)
        levers[:, 0, 0] = 1
        levers[:, 1:, 1:] = self.state.tangents.transpose(0, 3, 2, 1) * self.state.gains
        return levers.reshape(2, 4, -1).view(float)

    def _vectors(self, end: int, slots: slice) -> Complexes:
        """[slot, element, 3L]: steering vectors, then gain / j times their two derivatives."""
        steering = self.steering[end][slots]
        count, elements, paths = steering.shape
        factors = self.layout.ends[end].moments[slots].reshape(-1, 4) @ self._levers[end]
        vectors: Complexes = factors.view(complex).reshape(count, elements, 3, paths)
        vectors *= steering[:, :, None]
        return vectors.reshape(count, elements, -1)

    def bare_vectors(self, end: int, block: Block) -> Complexes:
        """An end's `_vectors` in a block, matched to the chains and slot factors."""
        vectors = self._vectors(end, block.slots_of(end))
        if end == block.moving:
            vectors *= self.slot_factors[block.slots, None, None].conj()
        if self.state.log_chains is not None:
            vectors *= np.exp(self.state.log_chains[end]).conj()[:, None]
        return vectors

    def _gram(self, end: int, slots: slice) -> Complexes:
        paths = len(self.state)
        vectors = self._vectors(end, slots).reshape(-1, 3 * paths)
        return (vectors.conj().T @ vectors).reshape(3, paths, 3, paths)

    def _with_nuisance(self, normal: Floats) -> Floats:
        """Border the paths' normal matrix. A nuisance term scales one slot, row or column."""
        state, paths = self.state, len(self.state)
        conjugate = self.matrices()
        np.conjugate(conjugate, out=conjugate)
        power = np.abs(conjugate) ** 2
        vectors = [self._vectors(end, slice(None)) for end in ENDS]
        factors = np.repeat([1, 1j], [paths, 5 * paths])
        fits_chains = state.log_chains is not None
        size = state.chain_start + (2 * sum(power.shape[1:]) if fits_chains else 0)
        full = np.zeros((size, size))
        own, slots = slice(6 * paths), slice(6 * paths, state.chain_start)
        start, spans = state.chain_start, []
        for end in ENDS if fits_chains else (RX,):
            seen = facing(conjugate, end) @ vectors[1 - end]
            # [slot, element, 6L]: each row of the model against each path parameter's derivative.
            overlap = vectors[end].take(_columns(paths)[end], axis=2)
            overlap *= seen.take(_columns(paths)[1 - end], axis=2)
            row_power = power.sum(axis=2 - end)
            if end == RX and state.phases is not None:
                full[slots, own] = (overlap.sum(axis=1) * factors).imag
                full[slots, slots] = np.diag(row_power.sum(axis=1))
            if fits_chains:
                count = row_power.shape[1]
                amplitude = slice(start, start + count)
                phase = slice(start + count, start + 2 * count)
                cross = overlap.sum(axis=0) * factors
                full[amplitude, own], full[phase, own] = cross.real, cross.imag
                full[amplitude, amplitude] = full[phase, phase] = np.diag(row_power.sum(axis=0))
                if state.phases is not None:
                    full[phase, slots] = row_power.T
                spans.append((amplitude, phase))
                start += 2 * count
        if fits_chains:
            for rx_span, tx_span in zip(*spans, strict=True):
                full[tx_span, rx_span] = power.sum(axis=0).T
        full += np.tril(full, -1).T
        full[own, own] = normal
        return full


@lru_cache(maxsize=128)
def _columns(paths: int) -> tuple[Ints, ...]:
    """For each end, the column of its vectors that each path parameter uses."""
    return tuple((paths * rows[:, None] + np.arange(paths)).ravel() for rows in _VECTORS)
