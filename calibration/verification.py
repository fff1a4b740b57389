"""A quick check that calibrated elements still go where they are told."""

import numpy as np

from calibration.by_gauge import check_by_gauge, read_gauge
from calibration.by_radio import Listen, check_by_radio, lead_up, measure
from calibration.compensator import Compensator
from calibration.parts import Defect
from calibration.station import Station
from drivers.arrays import Floats


def position_errors(
    station: Station, compensator: Compensator, shapes: Floats, listen: Listen | None
) -> tuple[Floats, list[Defect]]:
    """Where the elements were less where they should be, [shape, element], or else the defects.

    With `listen` the radio measures them, and is blind to what all elements or all shapes share.
    """
    station.start()
    # The wiring may have been changed since, which matters where the surface can tear.
    if station.envelope.limits.neighbour_step is not None:
        defects = check_by_gauge(station) if listen is None else check_by_radio(station, listen)
        if defects:
            return np.zeros((0, station.count)), defects
    station.compensator = compensator
    station.condition()
    if listen is not None:
        shapes = lead_up(shapes, station.wavelength)
        errors = measure(station, listen, shapes)[0] - shapes
        return errors - errors.mean(axis=0), []
    found = []
    for index in station.track("new shapes", len(shapes)):
        station.take(shapes[index])
        found.append(read_gauge(station))
    return np.array(found) - shapes, []
