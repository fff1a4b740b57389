"""Sounding with software-defined radios."""
