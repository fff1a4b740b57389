"""Paths through the room, and the channel that they make between two sets of points.

This is written apart from the estimator's model on purpose, in the room's frame and from path
lengths, so that a mistake in one cannot hide behind the same mistake in the other.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from drivers.arrays import Complexes, Floats
from drivers.units import SPEED_OF_LIGHT
from sim_backends.settings import SceneSettings


@dataclass(frozen=True)
class Paths:
    """Directions are unit vectors in the room's frame that point away from their surface."""

    gains: Complexes
    """[path], at the bench's carrier, between the two surfaces' first elements."""
    arrivals: Floats
    """[path, 3]"""
    departures: Floats
    """[path, 3]"""
    delays_s: Floats
    """[path]"""
    distances_m: Floats
    """[path]; infinite for a plane wave."""


def unit_vectors(zenith: ArrayLike, azimuth: ArrayLike) -> Floats:
    """[..., 3], from the angle to the z axis and the angle about it."""
    across = np.sin(zenith)
    return np.stack([across * np.cos(azimuth), across * np.sin(azimuth), np.cos(zenith)], axis=-1)


def surface_axes(zenith: float, azimuth: float, spin: float) -> Floats:
    """The paper's i, j and k (the normal) in the room's frame, as rows."""
    down = unit_vectors(zenith + np.pi / 2, azimuth)
    sideways = unit_vectors(np.pi / 2, azimuth + np.pi / 2)
    along_i = np.cos(spin) * down + np.sin(spin) * sideways
    along_j = np.cos(spin) * sideways - np.sin(spin) * down
    return np.stack([along_i, along_j, unit_vectors(zenith, azimuth)])


def facing(direction: Floats) -> Floats:
    """The axes of a surface whose normal is `direction`."""
    zenith = np.arccos(np.clip(direction[2], -1, 1))
    return surface_axes(zenith, np.arctan2(direction[1], direction[0]), 0.0)


def build_paths(scene: SceneSettings, traced: Paths | None, rng: np.random.Generator) -> Paths:
    """The scene's paths, scaled to a total power of 1. `traced` is its file or example."""
    if traced is not None:
        paths = traced
    elif scene.paths is not None:
        listed = scene.paths
        paths = Paths(
            np.array([10 ** (p.gain / 20) * np.exp(1j * p.phase) for p in listed]),
            np.array([unit_vectors(p.arrival.zenith, p.arrival.azimuth) for p in listed]),
            np.array([unit_vectors(p.departure.zenith, p.departure.azimuth) for p in listed]),
            np.array([p.delay for p in listed]),
            np.array([p.distance or np.inf for p in listed]),
        )
    else:
        count = scene.random_paths or 3
        paths = Paths(
            rng.standard_normal(count) + 1j * rng.standard_normal(count),
            unit_vectors(*rng.uniform(0, np.pi, (2, count))),
            unit_vectors(*rng.uniform(0, np.pi, (2, count))),
            np.zeros(count),
            np.full(count, np.inf),
        )
    if scene.spherical:
        implied = np.isinf(paths.distances_m) & (paths.delays_s > 0)
        distances = np.where(implied, paths.delays_s * SPEED_OF_LIGHT, paths.distances_m)
        paths = replace(paths, distances_m=distances)
    return replace(paths, gains=paths.gains / np.linalg.norm(paths.gains))


def propagate(paths: Paths, rx_points: Floats, tx_points: Floats, wavelength: float) -> Complexes:
    """Each path's share of the channel, [path, rx, tx].

    Points are [element, 3] in the room's axes, from their own surface's first element.
    """

    def delayed(extra_length: Floats) -> Complexes:
        return np.asarray(np.exp(-2j * np.pi * extra_length / wavelength))

    # Moving towards where a wave comes from, or where it goes, shortens its path.
    at_rx = delayed(-paths.arrivals @ rx_points.T)
    at_tx = delayed(-paths.departures @ tx_points.T)
    shares = at_rx[:, :, None] * at_tx[:, None, :]
    for index in np.flatnonzero(np.isfinite(paths.distances_m)):
        distance, arrival = paths.distances_m[index], paths.arrivals[index]
        images = distance * arrival + tx_points @ _mirror(paths.departures[index], -arrival)
        lengths = np.linalg.norm(images[None] - rx_points[:, None], axis=-1)
        shares[index] = distance / lengths * delayed(lengths - distance)
    return np.asarray(paths.gains[:, None, None] * shares)


def _mirror(before: Floats, after: Floats) -> Floats:
    """The reflection that turns a ray from `before` to `after`: exact for up to one bounce."""
    normal = before - after
    if np.linalg.norm(normal) < 1e-4:
        return np.eye(3)
    return np.asarray(np.eye(3) - 2 * np.outer(normal, normal) / (normal @ normal))
