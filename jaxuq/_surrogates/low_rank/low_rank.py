"""The canonical low-rank approximation, with its moments and Sobol' indices."""

from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core import checks
from jaxuq._core.arrays import AnyArray, ArrayLike
from jaxuq._core.blocks import block_size
from jaxuq._core.diagnostics import warn
from jaxuq._core.display import Summary
from jaxuq._core.errors import InvalidValueError
from jaxuq._core.gradients import refuse_gradient
from jaxuq._core.keys import Key
from jaxuq._core.result import Status, first_status
from jaxuq._core.sensitivity import Sensitivity
from jaxuq._inputs.inputs import Inputs
from jaxuq._models.pure import PureModel
from jaxuq._numerics.statistics import safe_sqrt, varies
from jaxuq._polynomials.basis import PolynomialBasis, Polynomials, up_to_degree
from jaxuq._surrogates.low_rank import alternating
from jaxuq._surrogates.pce import fitting, tables
from jaxuq._surrogates.pce.search import read_search
from jaxuq._surrogates.pce.tails import extrapolation_error
from jaxuq._surrogates.plain import PlainSurrogate, flat, known_runs
from jaxuq._surrogates.runs import FOLDS, count_copies, folds
from jaxuq._surrogates.sobol_indices import sobol_fields
from jaxuq._surrogates.surrogate import POOR_FIT

_LARGE_MEAN = 100
"""A mean of more standard deviations than this would hide the variability from the fit, so it is
taken out, and becomes a product of its own."""


class Products(PureModel):
    """A sum of products of univariate factors, whose coefficients on the polynomials of `basis` are
    `factors`, `(*out, rank, d, degree + 1)`."""

    basis: PolynomialBasis
    factors: AnyArray

    @property
    def block_size(self) -> int:
        table = self.factors.shape[-1] * self.factors.shape[-2]
        return block_size(self.factors[..., 0].size + table, smallest=32)

    def rows(self, x: Array) -> Array:
        table = self.basis._table(self.basis._standardise(x.T)).reshape(-1, *x.T.shape)
        return jnp.einsum("...rip,pin->n...ri", self.factors, table).prod(axis=-1).sum(axis=-1)


class LowRank(PlainSurrogate):
    """A canonical low-rank approximation (LRA): a sum of a few products of one polynomial in each
    input (Konakli & Sudret 2016).

    Its unknowns grow only in proportion to the inputs, so it suits a model of many inputs whose
    effects multiply. `fit` is a host-side driver, and everything else is a pure function.

    Attributes:
        rank: The number of products for each output, `(*out,)`. A very large mean takes one.
        degree: The polynomial degree of the factors, `(*out,)`.

    Examples:
        >>> inputs = uq.Inputs([uq.Uniform(0, 2)] * 6)
        >>> x = inputs.sample(60, method="lhs", key=0)
        >>> model = uq.LowRank.fit(x, x.prod(axis=1), inputs)
        >>> print(model.rank, f"{model.mean:.4f} {model.variance:.4f}")
        1 1.0000 4.6187
    """

    _model: Products
    rank: AnyArray
    degree: AnyArray
    _dependence: str | None = eqx.field(static=True)

    @classmethod
    def fit(
        cls,
        x: ArrayLike,
        y: ArrayLike,
        inputs: Inputs | None = None,
        *,
        rank: int | None = None,
        degree: int | None = None,
        polynomials: Polynomials = "auto",
        on_invalid: str = "raise",
        key: Key = 0,
    ) -> Self:
        """Fit by alternating least squares. A `rank` or a `degree` that is not given is chosen by
        five-fold cross-validation, whose folds `key` draws. The other arguments are explained in
        `PCE.fit`."""
        runs = known_runs(cls, x, y, inputs, on_invalid)
        rank = None if rank is None else checks.count(rank, "rank")
        degree = None if degree is None else checks.count(degree, "degree")
        dependence, (n, d) = fitting.check_dependence(runs, inputs), runs.x.shape
        inputs = tables.sample_inputs(runs) if inputs is None else inputs
        search = read_search(degree or alternating.DEGREES[-1], 1.0, 1, None)
        prepared = fitting.prepare(runs, inputs, search, polynomials, count_copies(runs.x, runs.y))
        usable = np.arange(len(prepared.table) // d) <= prepared.highest[:, None]
        free, held = np.flatnonzero(prepared.highest), folds(runs.x, FOLDS, key)
        table = (prepared.table.reshape(-1, d, n).swapaxes(0, 1) * usable[..., None])[free]
        if (tails := prepared.departures) is not None:
            tails = tails.reshape(-1, d, tails.shape[1]).swapaxes(0, 1)[free]
        fits, residuals = [], np.zeros_like(flat(runs.y))
        for i, values in enumerate(flat(runs.y).T):
            if not np.ptp(values):
                fits.append((values[0], np.ones((1, len(free), 1))))
                continue
            offset = values.mean() * (abs(values.mean()) > _LARGE_MEAN * values.std())
            scaled = (values - offset) / values.std()
            with np.errstate(all="ignore"):
                own, rest = alternating.search(table, scaled, held, rank, degree, tails)
            if extrapolation_error(alternating.departure(own, tails), np.mean(rest**2)) > POOR_FIT:
                warn(
                    "The fit swings widely beyond its runs. `loo_error` does not include this "
                    "extrapolation error. Add runs in the tails, or lower `degree`."
                )
            constant = np.eye(1, own.shape[2]) * np.ones((int(offset != 0), len(free), 1))
            constant[:, 0] *= offset / values.std()
            fits.append((values.std(), np.vstack([own, constant])))
            residuals[:, i] = rest * values.std()
        sizes, shape = np.array([own.shape for _, own in fits]), runs.y.shape[1:]
        factors = np.zeros((len(fits), sizes[:, 0].max(), d, max(sizes[:, 2].max(), 2)))
        factors[:, :, prepared.highest == 0, 0] = 1.0
        for row, (scale, own) in zip(factors, fits, strict=True):
            row[: len(own), free, : own.shape[2]] = own * usable[free, : own.shape[2]]
            row[:, free[0]] *= scale
        basis = up_to_degree(prepared.basis, factors.shape[3] - 1)
        model = Products(basis, factors.reshape(*shape, *factors.shape[1:]))
        ranks, degrees = sizes[:, 0].reshape(shape), (sizes[:, 2] - 1).reshape(shape)
        return cls(runs, model, residuals.reshape(runs.y.shape), ranks, degrees, dependence)

    @property
    def inputs(self) -> Inputs:
        """The input distribution that the moments and indices refer to."""
        return self._model.basis.inputs

    @property
    def mean(self) -> Array:
        """The mean of each output, `(*out,)`, in closed form."""
        return self._statistics()[0]

    @property
    def variance(self) -> Array:
        """The variance of each output, `(*out,)`, in closed form."""
        return self._statistics()[1]

    @property
    def std(self) -> Array:
        """The standard deviation of each output, `(*out,)`."""
        return safe_sqrt(self.variance)

    def sobol_indices(self) -> Sensitivity:
        """The `first_order` and `total_order` Sobol' indices, `(*out, d)`, in closed form."""
        if "dependent" in self._model.basis.kinds:
            raise InvalidValueError(
                "Dependent inputs have no Sobol' indices. Use `uq.sensitivity`."
            )
        mean, variance, first, total = self._statistics(warns=False)
        defined, error = varies(safe_sqrt(variance), mean), self.loo_error
        share = jnp.where(defined, 1 / jnp.where(defined, variance, 1.0), jnp.nan)[..., None]
        code = first_status(
            (error > POOR_FIT, Status.POOR_FIT),
            (self._dependence is not None, Status.DEPENDENT_COLUMNS),
            (~defined, Status.CONSTANT_OUTPUT),
        )
        fields = sobol_fields(
            self, self.names, first * share, total * share, self._dependence, code
        )
        return Sensitivity(**fields, details={"loo_error": error})._warned()

    def _statistics(self, warns: bool = True) -> tuple[Array, ...]:
        """The `_closed_forms`, which refuse a derivative in the input distribution."""
        if self._dependence and warns:
            warn(f"{self._dependence} This statistic treats the columns as independent.")
        message = (
            "These statistics have no derivative in the inputs of the fit. Use `uq.propagate`."
        )
        return _closed_forms(refuse_gradient(self._model.factors, self._model.basis, message))

    def _summary(self) -> Summary:
        mean, variance = self._statistics(warns=False)[:2]
        facts = {"rank": self.rank, "degree": self.degree, "cross-validation error": self.loo_error}
        facts |= {} if self._dependence else {"mean": mean, "std": safe_sqrt(variance)}
        return Summary("Low-rank approximation", self._run_facts() | facts)


@jax.jit
def _closed_forms(factors: Array) -> tuple[Array, ...]:
    """The mean and the variance, and each input's first-order and total partial variance."""
    means = factors[..., 0]
    constants = means[..., :, None, :] * means[..., None, :, :]
    parts = jnp.einsum("...rip,...sip->...rsi", factors[..., 1:], factors[..., 1:])

    def before(values: Array) -> Array:
        """The product over the inputs before each one."""
        ones = jnp.ones_like(values[..., :1])
        return jnp.cumprod(jnp.concatenate([ones, values[..., :-1]], -1), -1)

    def between(left: Array, right: Array) -> Array:
        """Each input's varying part, times `left` for earlier inputs and `right` for later ones."""
        return (before(left) * parts * before(right[..., ::-1])[..., ::-1]).sum(axis=(-3, -2))

    # The variance as a telescoping sum, in which the squared mean never has to cancel.
    variance = between(whole := constants + parts, constants).sum(axis=-1)
    mean = means.prod(axis=-1).sum(axis=-1)
    return mean, variance, between(constants, constants), between(whole, whole)
