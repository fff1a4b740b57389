"""The oscillators' phase during a slot, from noisy visits to the reference.

Subtracting the visits as they are would add their noise to every entry of the matrix. So they are
smoothed under the simplest model that they support: a constant, a frequency offset, a random walk,
or both. On a steady bench that is no correction at all.
"""

from dataclasses import dataclass

import numpy as np

from drivers.arrays import Flags, Floats

# What twice the log-likelihood must gain before a term is believed.
_SLOPE_EVIDENCE = 9.0
_WALK_EVIDENCE = 6.0


@dataclass(frozen=True)
class Track:
    times: Floats
    """[visit], in seconds."""
    phases: Floats
    """[visit], smoothed and unwrapped, about their mean."""
    slope: float
    """In radians a second."""
    walk: float
    """In square radians a second."""
    scatter: float
    """The variance that the visits' noise leaves in `phases`, about their mean."""

    def at(self, times: Floats) -> Floats:
        return np.asarray(np.interp(times, self.times, self.phases))

    def variance(self, times: Floats) -> float:
        """The mean square error of `at` these times."""
        if not self.walk:
            return self.scatter
        after = np.clip(np.searchsorted(self.times, times), 1, len(self.times) - 1)
        since, until = times - self.times[after - 1], self.times[after] - times
        return self.scatter + self.walk * float(np.mean(since * until / (since + until)))


def track_phase(
    times: Floats, phases: Floats, variance: float, linked: Flags, expect_slope: bool
) -> Track:
    """Smooth phases [visit] that each have this noise variance.

    `linked[i]` is false where the phase may jump between visits i and i + 1.
    """
    steps = (phases[1:] - phases[:-1] + np.pi) % (2 * np.pi) - np.pi
    unwrapped = np.concatenate([[0.0], np.cumsum(steps)])
    intervals = (times[1:] - times[:-1])[linked]
    root = np.sqrt(intervals)
    # Steps divided by the root of their interval see a random walk as white noise. In the
    # eigenvectors of what the visits' noise adds to them, every model is diagonal.
    identity = np.eye(len(times))
    differences = (identity[1:] - identity[:-1])[linked] / root[:, None]
    gains, vectors = np.linalg.eigh(differences @ differences.T)
    measured, ramp = (steps[linked] / root) @ vectors, root @ vectors

    least = 0.1 * variance / intervals.sum()
    most = max(float(np.max(measured**2)), 10 * least)
    walks = least * (most / least) ** (np.arange(-1, 24) / 23)
    walks[0] = 0.0
    weights = 1 / (variance * gains + walks[:, None])
    information = weights @ ramp**2
    slopes = weights @ (ramp * measured) / information
    evidence = slopes**2 * information - (0.0 if expect_slope else _SLOPE_EVIDENCE)
    cost = weights @ measured**2 - np.log(weights).sum(axis=1) - np.maximum(evidence, 0)
    best = int(np.argmin(cost + _WALK_EVIDENCE * (walks > 0)))

    sloped = evidence[best] > 0
    slope = float(slopes[best]) if sloped else 0.0
    noise = variance * (vectors @ (weights[best] * (measured - slope * ramp))) @ differences
    fitted = len(times) - 1 - variance * (weights[best] @ gains) + sloped
    scatter = variance * max(fitted, 0.0) / len(times)
    return Track(
        times, unwrapped - noise - unwrapped.mean(), slope, float(walks[best]), float(scatter)
    )
