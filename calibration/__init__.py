"""Procedures that calibrate a bench, the fits behind them, and the calibration file."""

from calibration.actuator import ActuatorModel, fit_actuator
from calibration.errors import CalibrationError

__all__ = ["ActuatorModel", "CalibrationError", "fit_actuator"]
