"""Small simulated worlds for tests below the level of a bench file."""

from drivers.units import SPEED_OF_LIGHT
from sim_backends.clock import VirtualClock
from sim_backends.settings import SimSettings
from sim_backends.world import Mount, World

CARRIER = 28e9
WAVELENGTH = SPEED_OF_LIGHT / CARRIER


def make_world(rx=(4, 4), tx=(4, 4), clock=None, stroke=WAVELENGTH, noise_seed=0, **sim):
    pitch = (WAVELENGTH / 2, WAVELENGTH / 2)
    mounts = {"rx": Mount(*rx, pitch, stroke), "tx": Mount(*tx, pitch, stroke)}
    return World(SimSettings(**sim), mounts, CARRIER, clock or VirtualClock(), noise_seed)
