"""Drivers for actuator controllers on serial ports."""
