"""Channel estimation for a link with a flexible intelligent metasurface at each end."""

from importlib import import_module
from typing import TYPE_CHECKING

from estimator.bounds import cramer_rao_bound
from estimator.channel import Channel, Verdict
from estimator.errors import DataError
from estimator.estimation import estimate
from estimator.sounding import Sounding

# These need scipy.optimize, which takes several times as long to import as all the rest.
_ON_FIRST_USE = {"AlsFit": "als", "parafac_als": "als", "best_shapes": "optimise"}

if TYPE_CHECKING:
    from estimator.als import AlsFit, parafac_als
    from estimator.optimise import best_shapes
else:

    def __getattr__(name: str) -> object:
        if name not in _ON_FIRST_USE:
            raise AttributeError(f"module 'estimator' has no attribute {name!r}")
        return getattr(import_module(f"estimator.{_ON_FIRST_USE[name]}"), name)

    def __dir__() -> list[str]:
        return sorted({*globals(), *_ON_FIRST_USE})


__all__ = [
    "AlsFit",
    "Channel",
    "DataError",
    "Sounding",
    "Verdict",
    "best_shapes",
    "cramer_rao_bound",
    "estimate",
    "parafac_als",
]
