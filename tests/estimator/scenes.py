"""Soundings built from the model's formula, entry by entry, without the package's geometry."""

from dataclasses import dataclass, field

import numpy as np

from estimator import Sounding

CARRIER = 28e9
WAVELENGTH = 299_792_458 / CARRIER


def unit(vectors):
    vectors = np.asarray(vectors, dtype=float)
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def positions(size, displacements):
    """[slot, element, 3] of a half-wavelength grid, for displacements in wavelengths."""
    nx, nz = size
    result = np.zeros((len(displacements), nx * nz, 3))
    for iz in range(nz):
        for ix in range(nx):
            result[:, ix + nx * iz, :2] = ix / 2, iz / 2
    result[..., 2] = displacements
    return result * WAVELENGTH


def nmse_db(predicted, truth, common_phase=False):
    if common_phase:
        predicted = predicted * np.exp(1j * np.angle(np.vdot(predicted, truth)))
    return 10 * np.log10(
        np.sum(np.abs(predicted - truth) ** 2) / np.sum(np.abs(truth) ** 2) + 1e-40
    )


@dataclass
class Scene:
    rng: np.random.Generator
    gains: np.ndarray
    arrivals: np.ndarray
    departures: np.ndarray
    rx_size: tuple = (4, 4)
    tx_size: tuple = (4, 4)
    chains: list = field(default_factory=lambda: [1.0, 1.0])

    @classmethod
    def random(cls, seed, paths=3, **sizes):
        """Paths from all sides, 1e-6 in amplitude and 3 dB apart."""
        rng = np.random.default_rng(seed)
        gains = 1e-6 * 0.7 ** np.arange(paths) * np.exp(2j * np.pi * rng.random(paths))
        return cls(rng, gains, *unit(rng.normal(size=(2, paths, 3))), **sizes)

    def spoil_chains(self, degrees):
        self.chains = [
            10 ** (self.rng.normal(size=count) / 20)
            * np.exp(1j * np.radians(degrees) * self.rng.normal(size=count))
            for count in (np.prod(self.rx_size), np.prod(self.tx_size))
        ]
        return self

    def matrices(self, rx, tx):
        total = 0
        for gain, arrival, departure in zip(
            self.gains, self.arrivals, self.departures, strict=True
        ):
            length = (rx @ arrival)[:, :, None] + (tx @ departure)[:, None, :]
            total = total + gain * np.exp(2j * np.pi * length / WAVELENGTH)
        return total * np.outer(*self.chains)

    def shapes(self, rx_slots=10, tx_slots=10, both=0, reach=1.0):
        slots = rx_slots + tx_slots + both
        rx = self.rng.uniform(-reach, reach, (slots, np.prod(self.rx_size)))
        tx = self.rng.uniform(-reach, reach, (slots, np.prod(self.tx_size)))
        rx[rx_slots : rx_slots + tx_slots] = tx[:rx_slots] = 0
        return positions(self.rx_size, rx), positions(self.tx_size, tx)

    def measure(self, rx, tx, snr_db=np.inf, slot_phase=False, tell_noise=False):
        csi = self.matrices(rx, tx)
        variance = np.mean(np.abs(csi) ** 2) * 10 ** (-snr_db / 10)
        csi = csi + np.sqrt(variance / 2) * (self.rng.normal(size=(*csi.shape, 2)) @ [1, 1j])
        if slot_phase:
            csi = csi * np.exp(2j * np.pi * self.rng.random((len(csi), 1, 1)))
        return Sounding(csi, rx, tx, CARRIER, variance if tell_noise else None)

    def sound(self, snr_db=np.inf, slot_phase=False, tell_noise=False, **shapes):
        return self.measure(*self.shapes(**shapes), snr_db, slot_phase, tell_noise)

    def unseen_db(self, channel, common_phase=False):
        unseen = self.shapes(0, 0, 8)
        return nmse_db(channel.predict(*unseen), self.matrices(*unseen), common_phase)
