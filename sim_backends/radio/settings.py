"""The `[sim.radio]` table of a bench file."""

from drivers.settings import Settings


class RadioImperfections(Settings):
    """How the radios fall short: `[sim.radio]`."""
