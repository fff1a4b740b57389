"""What calibration raises."""


class CalibrationError(ValueError):
    """The readings, the scene or a stored calibration cannot be used. The message says why."""
