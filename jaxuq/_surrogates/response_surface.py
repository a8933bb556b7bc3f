"""A quadratic response surface."""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core.arrays import AnyArray, ArrayLike
from jaxuq._core.blocks import block_size
from jaxuq._core.diagnostics import warn
from jaxuq._core.display import Summary
from jaxuq._core.errors import InvalidValueError, TooLargeError
from jaxuq._inputs.inputs import Inputs
from jaxuq._models.pure import PureModel
from jaxuq._surrogates.pce import least_squares
from jaxuq._surrogates.pce.search import MAX_ENTRIES
from jaxuq._surrogates.plain import PlainSurrogate, Scaling, flat, known_runs
from jaxuq._surrogates.runs import count_copies


class Quadratic(PureModel):
    """A Taylor polynomial about `center`, whose other fields end in `()`, `(d,)` and `(d, d)`."""

    center: AnyArray
    value: AnyArray
    gradient: AnyArray
    hessian: AnyArray

    @property
    def block_size(self) -> int:
        return block_size(self.gradient.size)

    def rows(self, x: Array) -> Array:
        z = x - self.center
        slopes = self.gradient + jnp.tensordot(z, self.hessian, (1, -1)) / 2
        return self.value + jnp.einsum("n...i,ni->n...", slopes, z)


class ResponseSurface(PlainSurrogate):
    """A quadratic in the inputs, by least squares (Box & Wilson 1951).

    Examples:
        >>> x = uq.Inputs([uq.Uniform(0, 1)] * 2).sample(12, method="lhs", key=0)
        >>> print(abs(uq.ResponseSurface.fit(x, x[:, 0] * x[:, 1] + x[:, 1] ** 2).hessian).round(6))
        [[0. 1.]
         [1. 2.]]
    """

    _model: Quadratic

    @classmethod
    def fit(
        cls,
        x: ArrayLike,
        y: ArrayLike,
        inputs: Inputs | None = None,
        *,
        interactions: bool | None = None,
        on_invalid: str = "raise",
    ) -> Self:
        """Fit to points `(n, d)` and outputs `(n, *out)`. `inputs` only names and checks them.

        By default it has the `interactions` of pairs, and else the squares, only if there are one
        and a half runs for each term. Its residuals leave out one run at a time.
        """
        runs = known_runs(cls, x, y, inputs, on_invalid, 3)
        scaling, copies, shape = Scaling.of(runs.x), count_copies(runs.x, runs.y), runs.y.shape[1:]
        free, n = np.flatnonzero(scaling.spread), round((1 / copies).sum())
        k = len(free)
        if interactions is None and 1.5 * (1 + 2 * k) > n:
            i = j = free[:0]
        elif interactions or (interactions is None and 1.5 * (k + 1) * (k + 2) / 2 <= n):
            i, j = (free[side] for side in np.triu_indices(k))
        else:
            i = j = free
        if (size := 1 + k + len(i)) >= n:
            raise InvalidValueError(
                f"This surface has {size:,} terms, and needs more runs than that; got {n:,}."
            )
        if size * len(copies) > MAX_ENTRIES:
            raise TooLargeError(f"{size:,} terms at {n:,} runs exceed {MAX_ENTRIES:,} entries.")
        z, d = scaling.forward(runs.x), len(runs.names)
        psi = np.column_stack([np.ones(len(z)), z[:, free], z[:, i] * z[:, j]])
        own = least_squares.independent(psi.T)
        if not own.all():
            warn(
                f"The runs cannot tell {(~own).sum()} of the {size} terms from the others, so "
                "those are left out. Add levels."
            )
        fit = least_squares.solve(psi[:, own], flat(runs.y), copies)
        coefficients = np.zeros((*shape, size))
        coefficients[..., own] = fit.coefficients.T.reshape(*shape, -1)
        gradient, half = np.zeros((*shape, d)), np.zeros((*shape, d, d))
        gradient[..., free] = coefficients[..., 1 : 1 + k] / scaling.spread[free]
        half[..., i, j] = coefficients[..., 1 + k :] / (scaling.spread[i] * scaling.spread[j])
        model = Quadratic(scaling.centre, coefficients[..., 0], gradient, half + half.mT)
        return cls(runs, model, fit.loo_residuals.reshape(runs.y.shape))

    @property
    def center(self) -> Array:
        """The mean of the runs, `(d,)`."""
        return jnp.asarray(self._model.center)

    @property
    def gradient(self) -> Array:
        """That at `center`, `(*out, d)`."""
        return jnp.asarray(self._model.gradient)

    @property
    def hessian(self) -> Array:
        """`(*out, d, d)`."""
        return jnp.asarray(self._model.hessian)

    def _summary(self) -> Summary:
        return Summary(
            "Quadratic response surface", self._run_facts() | {"LOO error": self.loo_error}
        )
