"""The surrogates that commands and study files know by name."""

import warnings
from typing import Any

import jaxuq as uq
from jaxuq._core.arrays import ArrayLike
from jaxuq._core.errors import JaxUQWarning


class Automatic:
    """Stands for the family that `uq.compare` ranks first."""

    @staticmethod
    def fit(x: ArrayLike, y: ArrayLike, inputs: Any = None, *, on_invalid: str = "raise") -> Any:
        """The whole comparison. A poor fit is left for the report to tell of."""
        with warnings.catch_warnings(action="ignore", category=JaxUQWarning):
            return uq.compare(x, y, inputs, on_invalid=on_invalid)


FAMILIES: dict[str, Any] = {
    "pce": uq.PCE,
    "kriging": uq.Kriging,
    "pc-kriging": uq.PCKriging,
    "low-rank": uq.LowRank,
    "response-surface": uq.ResponseSurface,
    "embedded-pce": uq.EmbeddedPCE,
    "svr": uq.SVR,
    "neural-network": uq.NeuralNetwork,
    "drsm": uq.DRSM,
    "auto": Automatic,
}


def name_of(surrogate: Any) -> str:
    """That of its family."""
    return next(name for name, family in FAMILIES.items() if type(surrogate) is family)


def ranking(found: Any) -> tuple[Any, dict[str, float]]:
    """The surrogate that a `fit` gave, and the errors of the families if it compared some."""
    if isinstance(found, uq.Comparison):
        return found.best, dict(zip(found.names, found.errors.tolist(), strict=True))
    return found, {}
