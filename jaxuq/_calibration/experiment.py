"""A model with its measurements, as the user describes them."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxuq._core import checks
from jaxuq._core.arrays import AnyArray, ArrayLike, as_row, by_names, column_labels, known_names
from jaxuq._core.errors import InvalidTypeError, InvalidValueError, listing
from jaxuq._core.module import Module


class Experiment(Module):
    """A forward model, the data that it predicts, and their noise. Pass a list of these to
    `calibrate` for several models or data sets that share their parameters.

    The arguments are those of `calibrate`. Each experiment has its own unknown noise levels.

    Examples:
        >>> prior = uq.Inputs({"a": uq.Normal(0, 1), "b": uq.Normal(0, 1)})
        >>> total = uq.Experiment(lambda x: x[0] + x[1], 3.0, noise=0.01)
        >>> gap = uq.Experiment(lambda x: x[0] - x[1], [0.99, 1.01], noise=0.01)
        >>> print(uq.calibrate([total, gap], prior, method=uq.MAP()).mode.round(2))
        [2. 1.]
    """

    forward: Callable[..., Any]
    data: np.ndarray
    noise: Any
    multiplicative: bool
    log_likelihood: Callable[..., Any] | None

    def __init__(
        self,
        forward: Callable[..., Any],
        data: ArrayLike,
        *,
        noise: Any = None,
        multiplicative: bool = False,
        log_likelihood: Callable[..., Any] | None = None,
    ) -> None:
        if not callable(forward) or not (log_likelihood is None or callable(log_likelihood)):
            raise InvalidTypeError("`forward`, and `log_likelihood` if given, must be functions.")
        if (noise is None) == (log_likelihood is None) or (multiplicative and noise is None):
            raise InvalidValueError(
                "Give either `noise`, or your own `log_likelihood`. `noise` is a standard "
                "deviation, a covariance, or if it is unknown a prior such as "
                "`uq.LogNormal(mean=0.1, cv=1)`."
            )
        checks.require_concrete("`calibrate`", data, noise)
        data, noise = _matched(forward, data, noise)
        self.data = np.array(data)
        if np.isinf(self.data).any() or np.isnan(self.data).all():
            raise InvalidValueError("`data` must hold finite numbers, with NaN for missing ones.")
        if multiplicative and (self.data <= 0).any():
            raise InvalidValueError("With multiplicative noise, `data` must be positive.")
        self.forward, self.noise, self.log_likelihood = forward, noise, log_likelihood
        self.multiplicative = bool(multiplicative)

    def _repeats(self, shape: tuple[int, ...]) -> np.ndarray:
        """The data as `(repeats, *shape)`. Axes of length 1 may differ; nothing is broadcast."""
        output, given = [n for n in shape if n != 1], [n for n in self.data.shape if n != 1]
        if output not in (given, given[1:]):
            flipped = len(given) == 2 and output in (given[::-1], given[:1])
            hint = " It looks transposed." if flipped else ""
            raise InvalidValueError(
                f"`data` has shape {self.data.shape}, but the model's output has shape {shape}. "
                "They must match, with an extra first axis in `data` for repeated observations."
                + hint
            )
        return self.data.reshape(-1, *shape)


def _matched(forward: Any, data: ArrayLike, noise: Any) -> tuple[AnyArray, Any]:
    """Put labelled data and noise in the order of the model's outputs if it names them, and
    otherwise in the order of the data."""
    names = getattr(getattr(forward, "_runs", None), "output_names", None)
    labels = tuple(map(str, column_labels(as_row(data)) or ()))
    if set(labels) & set(read := known_names(getattr(forward, "function", None), "outputs")):
        names = read
    if not column_labels(data) and not set(labels) & set(names or ()):
        data = by_names(data, None, "data")  # A series may well label specimens, not outputs.
    names = names or labels
    if column_labels(noise := as_row(noise)):
        is_matrix, names = hasattr(noise, "loc"), names or tuple(noise)
        if set(names) - set(noise):
            raise InvalidValueError(
                f"`noise` is labelled {listing(list(noise))}, but the outputs are {listing(names)}."
            )
        order = [list(noise).index(name) for name in names]
        noise = noise.to_numpy()[np.ix_(order, order)] if is_matrix else [noise[n] for n in names]
    return by_names(data, names, "data"), noise
