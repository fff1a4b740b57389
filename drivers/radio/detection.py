"""Finding the pilot in a capture: when it arrives, and how far off frequency it is.

Times are in samples and frequencies in cycles per sample.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from drivers.arrays import Complexes, Floats, Samples
from drivers.radio.pilot import Pilot, code

LEAST_PHASE_VARIANCE = 1e-12
"""Single-precision samples never give a phase to better than a microradian."""

_FALSE_ALARM_EXPONENT = 10.0
_LAGS_AT_ONCE = 2048


@dataclass(frozen=True)
class Arrival:
    origin: float
    """Where in the capture the burst begins."""
    frequency: float


@dataclass(frozen=True)
class Carrier:
    frequency: float
    deviation: float
    """The standard deviation of `frequency`."""


def find_preamble(
    samples: Samples, pilot: Pilot, code_length: int, lags: int, frequency: float | None
) -> Arrival | None:
    """The burst that begins within the first `lags` of samples [channel, sample], if any does.

    Without a `frequency`, offsets of up to half the tone spacing are searched too.
    """
    span = (code_length - 1) * pilot.length + 1
    searched = samples[:, pilot.guard : pilot.guard + lags + span + pilot.length - 2]
    searched = searched - searched.mean(axis=1, keepdims=True)
    level = np.sqrt(np.mean(np.abs(searched) ** 2, axis=1) * pilot.power * pilot.length)
    if not level.any():
        return None
    turned = np.exp(2j * np.pi * (frequency or 0.0) * np.arange(pilot.length))
    symbol = (pilot.symbol * turned).astype(np.complex64)
    # Scaled so that noise alone gives a variance of 1.
    filtered = np.array(
        [
            np.correlate(row, symbol) / size
            for row, size in zip(searched, level, strict=True)
            if size
        ]
    )
    symbols = sliding_window_view(filtered, span, axis=1)[:, :, :: pilot.length]

    if frequency is None:
        trials = np.fft.fftfreq(2 * code_length + 2, pilot.length)
    else:
        trials = np.array([frequency])
    turns = np.outer(np.arange(code_length) * pilot.length, trials)
    weights = (code(code_length)[:, None] * np.exp(-2j * np.pi * turns)).astype(np.complex64)

    def scores(first: int, count: int) -> Floats:
        """[lag, trial]"""
        sums = np.ascontiguousarray(symbols[:, first : first + count]) @ weights
        return np.asarray((sums.real**2 + sums.imag**2).sum(axis=0) / code_length)

    by_lag = np.concatenate(
        [scores(first, _LAGS_AT_ONCE).max(axis=1) for first in range(0, lags, _LAGS_AT_ONCE)]
    )
    lag, channels = int(by_lag.argmax()), len(filtered)
    # Laurent and Massart's bound on the largest of that many sums of squared Gaussians.
    exponent = np.log(lags * len(trials)) + _FALSE_ALARM_EXPONENT
    if by_lag[lag] < channels + np.sqrt(2 * channels * exponent) + exponent:
        return None
    # A strong burst that begins outside the window leaves side lobes inside it.
    signal = np.sum(np.abs(symbols[:, lag]) ** 2) - channels * (code_length + 3 * code_length**0.5)
    edge = min(pilot.length, lags // 4)
    if by_lag[lag] < 0.6 * signal or not edge <= lag < lags - edge:
        return None
    trial = int(scores(lag, 1).argmax())
    return Arrival(lag + _vertex(np.sqrt(by_lag[lag - 1 : lag + 2])), float(trials[trial]))


def measure_carrier(samples: Samples, pilot: Pilot, origin: float, rough: float) -> Carrier:
    """The frequency offset of a steady pilot, whose symbols start at `origin`."""
    first = round(origin)
    count = (samples.shape[1] - first) // pilot.length // 2 * 2
    steady = samples[:, first : first + count * pilot.length]
    symbols = (steady - steady.mean(axis=1, keepdims=True)).reshape(len(samples), count, -1)
    narrowband = pilot.matched_filter(0, rough) @ pilot.advance(origin - first) / pilot.tones
    values = symbols @ narrowband.astype(np.complex64)
    times = np.arange(count) * pilot.length
    turned = values * np.exp(-2j * np.pi * rough * times)
    spectrum = np.abs(np.fft.fft(turned, 4 * count)) ** 2
    frequency = rough + np.fft.fftfreq(4 * count, pilot.length)[spectrum.sum(axis=0).argmax()]

    turned = values * np.exp(-2j * np.pi * frequency * times)
    early, late = turned.reshape(len(samples), 2, -1).mean(axis=2).T
    half = count // 2 * pilot.length
    frequency += np.angle(np.vdot(early, late)) / (2 * np.pi * half)

    turned = values * np.exp(-2j * np.pi * frequency * times)
    signal = np.sum(np.abs(turned.mean(axis=1)) ** 2)
    phase_variance = 2 * turned.var(axis=1).mean() / count / signal if signal else np.inf
    deviation = np.sqrt(phase_variance + LEAST_PHASE_VARIANCE) / (2 * np.pi * half)
    return Carrier(float(frequency), float(deviation))


def neighbour_products(spectra: Complexes) -> Complexes:
    """[...]: over spectra [..., tone], the sum of each tone's conjugate times the one below.

    Its angle is the mean delay times 2π over the symbol's length.
    """
    products = spectra[..., :-1] * spectra[..., 1:].conj()
    across_zero = products[..., spectra.shape[-1] // 2 - 1]
    return np.asarray(products.sum(axis=-1) - across_zero)


def mean_delay(spectra: Complexes, pilot: Pilot) -> float:
    """The centre of the power of spectra [..., tone]."""
    return float(np.angle(neighbour_products(spectra).sum()) * pilot.length / (2 * np.pi))


def delay_profile(spectra: Complexes, pilot: Pilot) -> Floats:
    """The mean narrowband power of spectra [..., tone], at timing offsets half a sample apart."""
    padded = np.zeros((spectra.size // pilot.tones, 2 * pilot.length), complex)
    padded[:, pilot.bins] = spectra.reshape(-1, pilot.tones)
    narrowband = np.fft.ifft(padded, norm="forward") / pilot.tones
    return np.asarray((narrowband.real**2 + narrowband.imag**2).mean(axis=0))


def strongest_delay(profile: Floats) -> float:
    """The timing offset at which a delay profile peaks."""
    return _summit(np.fft.rfft(profile))


def relative_delay(profile: Floats, earlier: Floats) -> float:
    """How much later one delay profile lies than another of the same paths.

    Unlike its peak, this cannot jump from one echo to another of about the same power.
    """
    return _summit(np.fft.rfft(profile) * np.fft.rfft(earlier).conj())


def _summit(harmonics: Complexes) -> float:
    """Where the function of a symbol's length with these harmonics is highest."""
    length = len(harmonics) - 1
    delay = np.fft.irfft(harmonics, 8 * length).argmax() / 8
    speeds = 2 * np.pi * np.arange(len(harmonics)) / length
    for _ in range(3):  # Newton's method.
        terms = harmonics * np.exp(1j * speeds * delay)
        if (curvature := speeds**2 @ terms.real) > 0:
            delay -= np.clip(speeds @ terms.imag / curvature, -0.125, 0.125)
    return float((delay + length / 2) % length - length / 2)


def _vertex(heights: Floats) -> float:
    """Where the parabola through three equally spaced heights peaks, from the middle one."""
    before, middle, after = (float(height) for height in heights)
    curvature = before - 2 * middle + after
    return (before - after) / (2 * curvature) if curvature < 0 else 0.0
