"""Channel estimation for a link with a flexible intelligent metasurface at each end."""

from estimator.channel import Channel, Verdict
from estimator.errors import DataError
from estimator.sounding import Sounding

__all__ = ["Channel", "DataError", "Sounding", "Verdict"]
