"""Drivers for network analysers, RF switches and gauges, over VISA."""
