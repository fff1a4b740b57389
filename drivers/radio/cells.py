"""The matched filter: from captured bursts to a spectrum for every cell, and its noise."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from drivers.arrays import Complexes, Flags, Floats, Ints, Samples
from drivers.radio.pilot import SLOT_CODE, Pilot, code
from drivers.radio.recording import Shot


@dataclass(frozen=True)
class Cells:
    """The cells of several bursts, in order of time. Values are received over sent."""

    spectra: Complexes
    """[channel, cell, tone], with the known timing and frequency offsets removed."""
    noise: Floats
    """[channel, cell]: the variance of one tone of `spectra`, from the spread of its repeats."""
    unsteadiness: Floats
    """[channel, cell]: the same from their narrowband values, which show a change of signal."""
    preambles: Complexes
    """[channel, burst, tone]: like each burst's first cell, if the burst came on time."""
    states: Ints
    """[cell, 3]"""
    reference: Flags
    """[cell]"""
    burst: Ints
    """[cell]"""
    times: Floats
    """[cell]: the middle of each, in samples from the start of the first capture."""


def demodulate(pilot: Pilot, shots: Sequence[Shot], frequency: float) -> Cells:
    """`frequency` is the offset to remove, in cycles per sample."""
    length, repeats, skip = pilot.length, pilot.repeats, pilot.guard // 2
    channels, counts = len(shots[0].samples), [len(shot.sweep.states) for shot in shots]
    windows = np.empty((channels, sum(counts), pilot.window), np.complex64)
    preambles = np.empty((channels, len(shots), SLOT_CODE, length), np.complex64)
    firsts, filled = [round(shot.origin) for shot in shots], 0
    for index, (shot, first, count) in enumerate(zip(shots, firsts, counts, strict=True)):
        body = first + pilot.header()
        preambles[:, index] = shot.samples[:, first + pilot.guard : body].reshape(
            channels, -1, length
        )
        cells = shot.samples[:, body : body + count * pilot.cell].reshape(channels, count, -1)
        windows[:, filled : filled + count] = cells[:, :, skip : skip + pilot.window]
        filled += count

    burst = np.repeat(np.arange(len(shots)), counts)
    begins = np.array([shot.start - shots[0].start for shot in shots]) + firsts
    within = np.arange(len(burst)) - (np.cumsum(counts) - counts)[burst]
    times = begins[burst] + (pilot.header() + skip) + within * float(pilot.cell)
    advances = pilot.advance(np.array([shot.origin for shot in shots]) - firsts)

    def turn(samples: Floats | Ints) -> Complexes:
        return np.asarray(np.exp(-2j * np.pi * frequency * samples))

    matched = pilot.matched_filter(skip, frequency)
    symbols = (windows.reshape(-1, length) @ matched).reshape(channels, -1, repeats, pilot.tones)
    signs = (code(SLOT_CODE) * turn(np.arange(SLOT_CODE) * length) / SLOT_CODE).astype(np.complex64)
    if frequency:
        # A DC offset is orthogonal to the tones only as long as they are on their bins.
        offset = windows.mean(axis=(1, 2))
        symbols -= np.outer(offset, matched.sum(axis=0))[:, None, None]
        symbols *= turn(np.arange(repeats) * length).astype(np.complex64)[:, None]
        preambles -= offset[:, None, None, None]
    means = np.full(repeats, 1 / repeats, np.complex64) @ symbols
    symbols -= means[:, :, None]
    narrowband = symbols.reshape(-1, pilot.tones) @ advances[0].astype(np.complex64)
    freedom = pilot.tones * repeats * (repeats - 1)
    heads = (signs @ preambles) @ pilot.matched_filter(0, frequency)
    return Cells(
        spectra=means * (advances[burst] * turn(times)[:, None]),
        noise=_energy(symbols.reshape(channels, len(burst), -1)) / freedom,
        unsteadiness=_energy(narrowband.reshape(channels, len(burst), -1)) / freedom,
        preambles=heads * (advances * turn(begins + pilot.guard)[:, None]),
        states=np.concatenate([shot.sweep.states for shot in shots]),
        reference=np.concatenate([shot.sweep.reference for shot in shots]),
        burst=burst,
        times=times + pilot.window / 2,
    )


def power(values: Complexes) -> Floats:
    """The mean square over the last axis."""
    parts = np.ascontiguousarray(values).view(np.float64)
    return np.asarray(np.einsum("...i,...i->...", parts, parts) / values.shape[-1])


def _energy(values: Samples) -> Floats:
    parts = values.view(np.float32)
    return np.asarray(np.einsum("...i,...i->...", parts, parts), dtype=float)
