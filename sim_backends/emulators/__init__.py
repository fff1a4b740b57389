"""Emulators that speak each device's wire protocol and act on the simulated world."""
