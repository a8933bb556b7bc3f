"""A model served over the UM-Bridge protocol."""

import json
from collections.abc import Mapping
from typing import Any, ClassVar

import equinox as eqx
import numpy as np

from jaxuq._core.errors import (
    InvalidTypeError,
    InvalidValueError,
    JaxUQError,
    import_extra,
    listing,
)
from jaxuq._core.module import Module, replace
from jaxuq._models.blackbox import BlackBox
from jaxuq._models.identity import CODE, Identity, identify
from jaxuq._models.outcome import Call


class UnreachableError(JaxUQError, ConnectionError):
    """No server answers according to the UM-Bridge protocol."""


class _Remote(Module):
    """One operation of a UM-Bridge model as a function: "evaluate" gives the output, "gradient" the
    Jacobian row by row, and "apply_jacobian" the Jacobian column by column."""

    _savable: ClassVar[bool] = False

    model: Any = eqx.field(static=True)
    config: str = eqx.field(static=True)
    input_sizes: tuple[int, ...] = eqx.field(static=True)
    output_sizes: tuple[int, ...] = eqx.field(static=True)
    operation: str = eqx.field(static=True)

    def _check(self, call: Call) -> None:
        if (given := sum(a.size for a in call)) != sum(self.input_sizes):
            raise InvalidValueError(
                f"The UM-Bridge model takes {sum(self.input_sizes)} numbers; got {given}."
            )

    def _identity(self) -> Identity:
        # Most models are called "forward". A server may move, so its address only gives a warning.
        where = {CODE: self.model.url} if hasattr(self.model, "url") else identify(self.model)
        sizes = str((self.input_sizes, self.output_sizes))
        return where | {"name": self.model.name, "sizes": sizes, "config": self.config}

    def __call__(self, *call: np.ndarray) -> np.ndarray:
        parts = np.split(np.concatenate(call), np.cumsum(self.input_sizes)[:-1])
        point, config = [part.tolist() for part in parts], json.loads(self.config)

        def block(i: int, j: int) -> np.ndarray:
            by_rows = self.operation == "gradient"
            units = np.eye(self.output_sizes[i] if by_rows else self.input_sizes[j]).tolist()
            made = [getattr(self.model, self.operation)(i, j, point, u, config) for u in units]
            return np.array(made, float) if by_rows else np.array(made, float).T

        if self.operation == "evaluate":
            values = np.concatenate(self.model(point, config), dtype=float)
        else:
            is_wanted = np.cumsum(self.input_sizes) > sum(map(len, call[:-1]))  # Not the design's.
            rows, columns = range(len(self.output_sizes)), np.flatnonzero(is_wanted).tolist()
            values = np.block([[block(i, j) for j in columns] for i in rows])[:, -len(call[-1]) :]
        return values[0] if sum(self.output_sizes) == 1 else values


class UMBridge(BlackBox):
    """A UM-Bridge model (Seelinger et al. 2023), through the `umbridge` client. It is a `BlackBox`.

    Its input vectors, joined, are the point, after the design if there is one. Its output vectors
    are joined too, and a single number is a scalar. If the model offers gradients or Jacobians,
    they are its `gradient`, and so its derivative under `jax.grad`.

    Args:
        model: The server's URL, or a `umbridge.Model`.
        name: Which of the server's models, if it has several.
        config: Passed to the model with every call.
        options: The options of `BlackBox`, such as `executor` and `store`.
    """

    def __init__(
        self,
        model: Any,
        name: str | None = None,
        *,
        config: Mapping[str, Any] | None = None,
        **options: Any,
    ) -> None:
        model = _connect(model.rstrip("/"), name) if isinstance(model, str) else model
        if not hasattr(model, "supports_evaluate"):
            raise InvalidTypeError("`model` must be a URL or a `umbridge.Model`.")
        text = json.dumps(dict(config or {}), sort_keys=True, default=_plain)
        settings = json.loads(text)
        sizes = tuple(model.get_input_sizes(settings)), tuple(model.get_output_sizes(settings))
        remote = _Remote(model, text, *sizes, "evaluate")
        offered = ["gradient"] * model.supports_gradient()
        offered += ["apply_jacobian"] * model.supports_apply_jacobian()
        cheapest = offered[-1:] if sum(sizes[0]) < sum(sizes[1]) else offered[:1]
        options.setdefault("gradient", replace(remote, operation=cheapest[0]) if cheapest else None)
        super().__init__(remote, **options)

    def _facts(self) -> dict[str, Any]:
        remote: Any = self.function
        return {"model": remote.model.name, "inputs": sum(remote.input_sizes)}


def _connect(url: str, name: str | None) -> Any:
    umbridge = import_extra("umbridge", "umbridge")
    try:
        names = umbridge.supported_models(url)
    except Exception as error:  # The client passes on whatever its HTTP library raises.
        raise UnreachableError(f"No UM-Bridge server answers at {url}: {error}") from error
    if name not in names and (name is not None or len(names) != 1):
        raise InvalidValueError(f"`name` must be one of the server's models, {listing(names)}.")
    return umbridge.HTTPModel(url, name or names[0])


def _plain(value: Any) -> Any:
    if not hasattr(value, "tolist"):
        raise InvalidTypeError(
            f"`config` must hold numbers, texts, lists and dicts; got {value!r}."
        )
    return value.tolist()
