"""The surrogates that commands and study files know by name."""

from typing import Any

import jaxuq as uq
from jaxuq._cli.study.sections import classes
from jaxuq._core.arrays import ArrayLike
from jaxuq._core.diagnostics import diagnosed


class Automatic:
    """Model selection by `uq.compare`, with the `fit` of a surrogate family."""

    @staticmethod
    def fit(x: ArrayLike, y: ArrayLike, inputs: Any = None, *, on_invalid: str = "raise") -> Any:
        """Compare the families. Their warnings are dropped, as the report judges the best fit."""
        return diagnosed(uq.compare, x, y, inputs, on_invalid=on_invalid)[0]


FAMILIES = classes(
    "pce kriging pc-kriging low-rank response-surface embedded-pce svr neural-network drsm"
) | {"auto": Automatic}


def name_of(surrogate: Any) -> str:
    """The name by which the command line knows this surrogate's family."""
    return next(name for name, family in FAMILIES.items() if type(surrogate) is family)


def ranking(found: Any) -> tuple[Any, dict[str, float]]:
    """The surrogate that a `fit` gave, and the errors of the families if it compared some."""
    if isinstance(found, uq.Comparison):
        return found.best, dict(zip(found.names, found.errors.tolist(), strict=True))
    return found, {}
