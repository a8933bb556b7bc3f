"""Models written with named parameters."""

import inspect
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx

from jaxuq._core.arrays import as_points
from jaxuq._core.errors import InvalidTypeError, InvalidValueError, listing, suggestion
from jaxuq._core.module import Module
from jaxuq._models.blackbox import BlackBox
from jaxuq._models.identity import Identity, identify


class Bound(Module):
    """A function of named inputs, called with a point `x` or with `(design, x)`.

    Attributes:
        function: The user's function.
        names: The names of all the inputs, in the order of `x`.
        used: The inputs that the function takes.
        design: The name of its parameter for the design, if it has one.
    """

    _savable: ClassVar[bool] = False

    function: Callable[..., Any]
    names: tuple[str, ...] = eqx.field(static=True)
    used: tuple[str, ...] = eqx.field(static=True)
    design: str | None = eqx.field(static=True)

    def __call__(self, *args: Any) -> Any:
        if self.design is not None and len(args) == 1:
            raise InvalidTypeError(
                f"The function's parameter {self.design!r} is not one of the inputs "
                f"{listing(self.names)}.{suggestion(self.design, self.names)} If it is the "
                "design, call the model with `(design, x)`."
            )
        if len(args) != 1 + (self.design is not None):
            raise InvalidTypeError(
                "A bound model takes one point `x`. To take `(design, x)`, give the function a "
                "first parameter for the design."
            )
        x = as_points(args[-1], self.names)
        columns = {name: x[..., self.names.index(name)][()] for name in self.used}
        return self.function(*args[:-1], **columns)

    def _identity(self) -> Identity:
        return identify(self.function) | {
            "order of the inputs": listing(self.names, len(self.names))
        }

    @property
    def _columns(self) -> dict[str, Any]:
        return {"inputs": self.names}


def bind(function: Callable[..., Any], names: tuple[str, ...]) -> Any:
    """Turn a function with named parameters into a model of the point `x`. See `Inputs.bind`."""
    if isinstance(function, BlackBox):
        return function._bound(lambda inner: bind(inner, names))
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        raise InvalidTypeError(
            f"`bind` needs a function with named parameters; got {function!r}."
        ) from None

    required = [
        p
        for p in parameters
        if p.default is p.empty and p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)
    ]
    unknown = [p for p in required if p.name not in names]
    design = None
    if unknown and unknown[0] is parameters[0] and unknown[0].kind != unknown[0].KEYWORD_ONLY:
        design = unknown.pop(0).name
    for parameter in unknown:
        raise InvalidValueError(
            f"The function's parameter {parameter.name!r} is not one of the inputs "
            f"{listing(names)}.{suggestion(parameter.name, names)}"
        )
    takes_all = any(p.kind == p.VAR_KEYWORD for p in parameters)
    used = names if takes_all else tuple(p.name for p in parameters if p.name in names)
    if not used:
        raise InvalidValueError(
            f"No parameter of the function is named after an input ({listing(names)}). A function "
            "of the whole point `x` is a model already and needs no `bind`."
        )
    return Bound(function, names, used, design)
