"""Actuators from the literature, none of which the fit contains. Commands run over ±1."""

import numpy as np


def _integrate(commands, slope):
    state, position, states = 0.0, 0.0, []
    for command in commands:
        steps = int(abs(command - position) / 0.004) + 1
        step = (command - position) / steps
        for _ in range(steps):
            state += step * slope(state, np.sign(step), position)
            position += step
        states.append(state)
    return np.array(states)


def dahl(commands):
    return commands - 0.1 * _integrate(commands, lambda z, way, _: (1 - way * z) / 0.3)


def bouc_wen(commands):
    def slope(z, way, _):
        return 2.5 * (1 - z * z * (0.7 * np.sign(z) * way + 0.3))

    return 1.1 * commands + 0.05 * commands**2 - 0.15 * _integrate(commands, slope)


def preisach(commands):
    """Relays with a lopsided density, which gives an asymmetric loop."""
    on, off = np.meshgrid(*[np.linspace(-1, 1, 200)] * 2)
    on, off = on[on > off], off[on > off]
    weights = np.exp(-2.5 * (on - off) - (on + off - 0.6) ** 2 / 2)
    relays, outputs = np.where(on + off < 0, 1.0, -1.0), []
    for command in commands:
        relays[command >= on], relays[command <= off] = 1, -1
        outputs.append(relays @ weights / weights.sum())
    return 0.6 * commands + 0.4 * np.array(outputs)


def sticky_gear(commands):
    """Backlash that grows along a worn screw, which also has a periodic pitch error."""
    gear, outputs = 0.0, []
    for command in commands:
        slack = 0.02 + 0.006 * command
        gear = min(max(gear, command - slack), command + slack)
        outputs.append(gear + 0.002 * np.sin(40 * gear))
    return np.array(outputs)


LAWS = {"Dahl": dahl, "Bouc–Wen": bouc_wen, "Preisach": preisach, "worn screw": sticky_gear}
