"""Find paths that hide behind known ones.

The known paths bend to absorb most of a neighbour, or of its grating lobe, so the residual shows
little of it and a matched filter misses it. What counts is the residual's correlation with the
part of the neighbour that they cannot absorb (orthogonal least squares).
"""

import numpy as np

from estimator.arrays import Floats, Ints
from estimator.ml.layout import ENDS, RX, TX
from estimator.ml.refine import Fit
from estimator.ml.scan import Singles
from estimator.ml.search import Search

_AROUND = 24  # grid directions tried at each end around each known path
_PAIRS = 2048  # of those, the ones that are worth the full test
_LEAST_VISIBLE = 0.02  # a smaller share is lost in the grid's and single precision's errors


def hidden_paths(fit: Fit, search: Search, count: int) -> list[tuple[float, Floats]]:
    """Up to `count` (energy in noise variances, directions [end, 3]), most promising first."""
    paths = len(fit.state)
    # [block][end][direction, 3L]: the grid against the known paths and their derivatives.
    overlaps = [
        [
            search.scanners[end].correlate(fit.model.bare_vectors(end, block), block.slots_of(end))
            for end in ENDS
        ]
        for block in search.blocks
    ]
    rx, tx = _pairs(overlaps, search, paths)
    thin, _ = search.factors(fit.model.bare(fit.residual))
    match = np.abs(np.einsum("kc,kc->k", thin[RX][rx], thin[TX][tx])) ** 2
    best = np.argsort(-match)[:_PAIRS]
    rx, tx, match = rx[best], tx[best], match[best]

    cross = np.zeros((len(rx), 6, paths), dtype=np.complex64)
    for near, far in overlaps:
        near_rows, far_rows = near[rx].reshape(-1, 3, paths), far[tx].reshape(-1, 3, paths)
        cross[:, 1:4] += near_rows * far_rows[:, :1]
        cross[:, 4:] += near_rows[:, :1] * far_rows[:, 1:]
    cross[:, 0] = -1j * cross[:, 1]
    normal = fit.normal[: 6 * paths, : 6 * paths] * search.share
    normal += np.diag(1e-4 * normal.diagonal() + fit.variance)
    whitening = np.linalg.inv(np.linalg.cholesky(normal)).T.astype(np.float32)
    flat = cross.reshape(len(rx), -1)
    absorbed = sum(((part.copy() @ whitening) ** 2).sum(axis=1) for part in (flat.real, flat.imag))
    whole = fit.normal[0, 0] * search.share
    energy = match / np.maximum(whole - absorbed / 2, _LEAST_VISIBLE * whole) / fit.variance

    found: list[tuple[float, Floats]] = []
    for pair in np.argsort(-energy)[: 8 * count]:
        directions = np.stack(
            [search.scanners[RX].directions[rx[pair]], search.scanners[TX].directions[tx[pair]]]
        )
        if all(np.abs(directions - other).max() > 0.25 for _, other in found):
            found.append((float(energy[pair]), directions))
    return found[:count]


def _pairs(overlaps: list[list[Singles]], search: Search, paths: int) -> tuple[Ints, Ints]:
    """Grid arrivals and departures [pair] that both resemble the same known path."""
    around = []
    for end in ENDS:
        likeness = np.abs(sum(block[end][:, :paths] * _weight(block, end) for block in overlaps))
        count = min(_AROUND, len(likeness))
        around.append(np.argpartition(-likeness, count - 1, axis=0)[:count])
    width = len(search.scanners[TX].directions)
    return np.divmod(np.unique(around[RX][:, None] * width + around[TX]), width)


def _weight(block: list[Singles], end: int) -> float:
    """Makes the blocks count as they do in the data: by the size of the other end's part."""
    return float(np.abs(block[1 - end][:, 0]).max())
