"""Calibrating a bench: the procedures of `hil calibrate`, for Python."""
