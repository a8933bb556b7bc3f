"""The quadratic response surface, fitted by least squares."""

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
from jaxuq._polynomials.regression import solve
from jaxuq._surrogates.pce import least_squares
from jaxuq._surrogates.pce.search import MAX_ENTRIES
from jaxuq._surrogates.plain import PlainSurrogate, Scaling, flat, known_runs
from jaxuq._surrogates.runs import count_copies

_RUNS_PER_TERM = 1.5
"""The oversampling that the default terms need, so that the fit is not a mere interpolation."""


class Quadratic(PureModel):
    """A quadratic polynomial, stored as its Taylor expansion about a point.

    Attributes:
        center: The point, `(d,)`.
        value: The value there, `(*out,)`.
        gradient: The gradient there, `(*out, d)`.
        hessian: The matrix of second derivatives, `(*out, d, d)`.
    """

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
    """A quadratic polynomial in the inputs, fitted by least squares (Box & Wilson 1951).

    `fit` is a host-side driver, and all other methods are pure.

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
        """Fit to points `(n, d)` and outputs `(n, *out)`. `inputs` only names and checks the
        columns.

        `interactions` says whether to include the products of pairs of inputs. By default the
        surface is the richest of three that has 1.5 runs for each term: the full quadratic, the
        quadratic without interactions, or the linear function. Its `loo_residuals` leave out one
        run at a time.
        """
        runs = known_runs(cls, x, y, inputs, on_invalid, 3)
        scaling, copies, shape = Scaling.of(runs.x), count_copies(runs.x, runs.y), runs.y.shape[1:]
        free, n = np.flatnonzero(scaling.spread), round((1 / copies).sum())
        k = len(free)
        if interactions is None and _RUNS_PER_TERM * (1 + 2 * k) > n:
            i = j = free[:0]
        elif interactions or (interactions is None and _RUNS_PER_TERM * (k + 1) * (k + 2) / 2 <= n):
            i, j = (free[side] for side in np.triu_indices(k))
        else:
            i = j = free
        if (size := 1 + k + len(i)) >= n:
            raise InvalidValueError(f"A surface of {size:,} terms needs more runs; got {n:,}.")
        if size * len(copies) > MAX_ENTRIES:
            raise TooLargeError(f"{size:,} terms at {n:,} runs exceed {MAX_ENTRIES:,} entries.")
        z, d = scaling.forward(runs.x), len(runs.names)
        psi = np.column_stack([np.ones(len(z)), z[:, free], z[:, i] * z[:, j]])
        independent = least_squares.independent(psi.T)
        if not independent.all():
            warn(
                f"The design cannot tell {(~independent).sum()} of the {size} terms from the "
                "others, so those are left out. Add levels."
            )
        fit = solve(psi[:, independent], flat(runs.y), copies)
        coefficients = np.zeros((*shape, size))
        coefficients[..., independent] = fit.coefficients.T.reshape(*shape, -1)
        gradient, half = np.zeros((*shape, d)), np.zeros((*shape, d, d))
        gradient[..., free] = coefficients[..., 1 : 1 + k] / scaling.spread[free]
        half[..., i, j] = coefficients[..., 1 + k :] / (scaling.spread[i] * scaling.spread[j])
        model = Quadratic(scaling.centre, coefficients[..., 0], gradient, half + half.mT)
        return cls(runs, model, fit.loo_residuals.reshape(runs.y.shape))

    @property
    def center(self) -> Array:
        """The mean of the training points, `(d,)`."""
        return jnp.asarray(self._model.center)

    @property
    def gradient(self) -> Array:
        """The gradient at `center`, `(*out, d)`."""
        return jnp.asarray(self._model.gradient)

    @property
    def hessian(self) -> Array:
        """The matrix of second derivatives, which is the same everywhere, `(*out, d, d)`."""
        return jnp.asarray(self._model.hessian)

    def _summary(self) -> Summary:
        facts = self._run_facts() | {"LOO error": self.loo_error}
        return Summary("Quadratic response surface", facts)
