"""The noise level of a sounding, measured without fitting any path.

Both measures here can only err upwards, by counting signal as noise, so the lower one is used.
"""

from dataclasses import replace

import numpy as np

from estimator.arrays import Complexes, Floats
from estimator.ml.layout import Layout

_BLOCKS = 8  # the largest blocks are enough
_FEWEST_SAMPLES = 12  # complex numbers; a variance from fewer says too little
_MOST_POSITIONS = 400  # at the moving end
_MOST_COLUMNS = 96  # at the resting end


def noise_variance(layout: Layout, data: Complexes) -> float | None:
    """The variance of one entry of `data` [slot, rx, tx], or None if the data cannot tell."""
    blocks = layout.largest_blocks[:_BLOCKS]
    slots = max(_MOST_POSITIONS // max(data.shape[1:]), 4)
    blocks = [
        replace(b, slots=slice(b.slots.start, b.slots.start + min(len(b), slots))) for b in blocks
    ]
    stacks = [block.stack(data)[:, :, :_MOST_COLUMNS] for block in blocks]
    floors = [_below_the_rank(stack.reshape(-1, stack.shape[2])) for stack in stacks]
    energy, samples = np.sum(floors, axis=0)
    found = [energy / samples] if samples >= _FEWEST_SAMPLES else []
    if samples < 0.4 * sum(stack.size for stack in stacks):
        # Too many paths for a clear floor.
        floors = []
        for block, stack in zip(blocks[:2], stacks, strict=False):
            moving = layout.ends[block.moving].positions[block.slots].reshape(-1, 3)
            weights = np.repeat(layout.weights[block.slots], stack.shape[1])
            resting = layout.ends[1 - block.moving].positions[block.slots.start, :_MOST_COLUMNS]
            floors.append(_beyond_waves(stack.reshape(len(moving), -1), moving, weights, resting))
        energy, samples = np.sum(floors, axis=0)
        if samples >= _FEWEST_SAMPLES:
            found.append(energy / samples)
    return float(min(found)) if found else None


def _below_the_rank(matrix: Complexes) -> tuple[float, int]:
    """The energy and number of samples in the singular values that look like noise.

    While one end rests, L paths give a matrix of rank L, whatever the chains, the slot phases and
    the errors in position. The rest of the spectrum ends at the Marchenko–Pastur edge.
    """
    if matrix.shape[0] < matrix.shape[1]:
        matrix = matrix.T
    rows, columns = matrix.shape
    if columns == 1:
        return 0.0, 0
    values = np.maximum(np.linalg.eigvalsh(matrix.conj().T @ matrix), 0)[:-1]
    kept = np.arange(1, columns)
    heights = rows - columns + kept
    totals = np.cumsum(values)
    edge = totals / (kept * heights) * (np.sqrt(kept) + np.sqrt(heights)) ** 2
    last = np.flatnonzero(values <= 1.05 * edge)[-1]
    return float(totals[last]), int(kept[last] * heights[last])


def _beyond_waves(
    matrix: Complexes, row_positions: Floats, row_weights: Floats, column_positions: Floats
) -> tuple[float, int]:
    """The energy and number of samples in the part of `matrix` that no radio wave can produce.

    A field sampled more finely than a wavelength has fewer degrees of freedom than samples,
    however many paths it holds. Waves from all sides have the covariance sinc(κ distance), and
    that matrix's smallest eigenvectors see only noise.
    """
    kept = slice(_MOST_POSITIONS)
    strengths, bases = [], []
    for positions, weights in (
        (row_positions[kept], row_weights[kept]),
        (column_positions[kept], 1),
    ):
        distances = np.linalg.norm(positions[:, None] - positions, axis=-1)
        values, vectors = np.linalg.eigh(np.sinc(distances / np.pi) * np.outer(weights, weights))
        strengths.append(values)
        bases.append(vectors)
    leakage = np.outer(*strengths).ravel()
    squares = np.abs(bases[0].T @ matrix[kept, kept] @ bases[1]).ravel() ** 2
    quietest = np.argsort(leakage)[: max(len(leakage) // 16, _FEWEST_SAMPLES)]
    quietest = quietest[leakage[quietest] < 0.03]
    return float(squares[quietest].sum()), len(quietest)
