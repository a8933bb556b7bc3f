"""The joint distribution of a model's inputs."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core import checks
from jaxuq._core.arrays import AnyArray, ArrayLike, as_points
from jaxuq._core.blocks import Kernel, block_size, map_points
from jaxuq._core.display import Summary
from jaxuq._core.errors import InvalidTypeError, InvalidValueError
from jaxuq._core.keys import Key
from jaxuq._core.module import Printable, assemble
from jaxuq._inputs import designs
from jaxuq._inputs.copulas.base import Copula
from jaxuq._inputs.inference.marginals import FAMILIES
from jaxuq._inputs.inference.table import fit_table
from jaxuq._inputs.joint import columns_from_normal, columns_to_normal
from jaxuq._inputs.marginals.base import Marginal
from jaxuq._inputs.marginals.convert import as_marginal, by_input_name
from jaxuq._inputs.marginals.discrete import Constant
from jaxuq._inputs.marginals.groups import map_marginals
from jaxuq._models.binding import bind


class Inputs(Printable):
    """The joint distribution of a model's inputs: named marginals, and the copula that joins them.

    Args:
        marginals: A dict of distributions by name, or a list of them, which are then named x1, x2
            and so on. Each is a jaxuq marginal, a frozen SciPy or NumPyro distribution, or a number
            for a constant.
        copula: The dependence between the inputs. Without it they are independent.

    Points have shape `(d,)` or `(n, d)`, in the declared order; data frames are matched by name.
    The isoprobabilistic transform to standard normal space, where the variables are independent, is
    the Rosenblatt transform. Under a copula, coordinate k of that space belongs to input k
    conditioned on the inputs before it in the copula's order.

    Examples:
        >>> inputs = uq.Inputs({"E": uq.LogNormal(mean=20, cv=0.1), "a": uq.Uniform(0, 1), "B": 3})
        >>> x = inputs.sample(200, method="lhs", key=0)
        >>> x.shape, inputs.names
        ((200, 3), ('E', 'a', 'B'))
        >>> bool(jnp.allclose(inputs.from_normal(inputs.to_normal(x)), x))
        True
    """

    names: tuple[str, ...] = eqx.field(static=True)
    marginals: tuple[Marginal, ...]
    copula: Copula | None

    def __init__(
        self, marginals: Mapping[str, Any] | Sequence[Any], *, copula: Copula | None = None
    ) -> None:
        if not (marginals := by_input_name(marginals, "marginals")):
            raise InvalidValueError("`marginals` is empty: give at least one input.")
        for name in marginals:
            checks.instance(name, "marginals", str, "keyed by names")
        self.names = tuple(map(str, marginals))
        self.marginals = tuple(as_marginal(m, f"Input {n!r}") for n, m in marginals.items())
        example = "a copula such as `uq.GaussianCopula(matrix)`"
        checks.instance(copula, "copula", (Copula, type(None)), example)
        self.copula = None if copula is None else copula._aligned(self.names, self.random_indices)

    @staticmethod
    def fit(
        table: ArrayLike,
        *,
        marginals: Any = "auto",
        copula: str | Sequence[str] | None = "auto",
        criterion: str = "bic",
        bounds: Mapping[str, Any] | None = None,
        on_invalid: str = "raise",
        key: Key = 0,
    ) -> "FittedInputs":
        """Infer the joint distribution of measurements `(n, d)`: a marginal for each column, and a
        copula.

        This is a host-side driver. Print the result to see what was chosen, and how well it fits.

        Args:
            table: A data frame, a dict of columns, or an array.
            marginals: What to fit, for all the columns or as a dict by name. "auto" fits every
                family by maximum likelihood and keeps the best, or a kernel density estimate if
                that fails its goodness-of-fit test. The other choices are a family, a list of
                families, "kernel" for a `KernelDensity`, and a marginal to keep as it is.
            copula: "auto" splits the columns into independent blocks, and keeps the best of all
                families for each. The other choices are "independent", and one or a list of
                "gaussian", "student", "clayton", "gumbel", "frank" and "vine". Vines need the
                `vines` extra.
            criterion: The information criterion: "bic", or "aic", which allows more parameters.
            bounds: The known (low, high) of columns by name, with None for an unbounded side.
                Positive families then start at `low`, and every distribution is truncated to the
                bounds.
            on_invalid: "raise" refuses missing values. "drop" fits each marginal to the values that
                its column has, and the copula to the complete rows.
            key: An int or a JAX key, for the bootstrap of the goodness-of-fit tests.

        Examples:
            >>> strengths = uq.Weibull(mean=300, cv=0.1).sample(500, key=0)
            >>> print(type(uq.Inputs.fit({"R": strengths})["R"]).__name__)
            Weibull
        """
        fields = fit_table(table, marginals, copula, criterion, bounds, on_invalid, key)
        return assemble(FittedInputs, **fields)

    def __len__(self) -> int:
        return len(self.names)

    def keys(self) -> tuple[str, ...]:
        """The names of the inputs, so that `{**inputs}` is the dict of the marginals. That leaves
        out the copula."""
        return self.names

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __getitem__(self, name: str | int) -> Marginal:
        """The marginal with this name or index."""
        return self.marginals[checks.position(name, self.names)]

    @property
    def mean(self) -> Array:
        """The mean of each input, `(d,)`."""
        return _moments(self.marginals)[0]

    @property
    def std(self) -> Array:
        """The standard deviation of each input, `(d,)`."""
        return _moments(self.marginals)[1]

    @property
    def covariance(self) -> Array:
        """The covariance matrix, `(d, d)`."""
        return _covariance(self)

    def logpdf(self, x: ArrayLike) -> Array:
        """The joint log density of each point. This is a pure function."""
        return self._map(_logpdf, as_points(x, self.names))

    def to_normal(self, x: ArrayLike) -> Array:
        """Transform physical points to standard normal space, by the Rosenblatt transform. The
        coordinate of a constant is 0. This is a pure function."""
        return self._map(_to_normal, as_points(x, self.names))

    def from_normal(self, u: ArrayLike) -> Array:
        """Transform points of standard normal space to physical space, which inverts `to_normal`.
        This is a pure function, and differentiable in every parameter of the marginals and the
        copula."""
        return self._map(_from_normal, as_points(u, self.names, "u"))

    def sample(self, n: int, *, method: str = "random", key: Key) -> Array:
        """An experimental design of `n` points, `(n, d)`.

        This is a pure function, and differentiable in the distribution's parameters. The only
        exception is that the key of "maximin" cannot be traced.

        Args:
            n: The number of points. Powers of two suit "sobol" best.
            method: "random" for Monte Carlo sampling, "lhs" for a Latin hypercube, "maximin" for a
                Latin hypercube whose points are pushed apart, or "sobol" or "halton" for those
                scrambled sequences. Under a copula, the stratification applies to standard normal
                space.
            key: An int or a JAX key.
        """
        return designs.sample(self, checks.count(n, "n"), method, key)

    def enrich(self, x: ArrayLike, n: int, *, method: str = "lhs", key: Key = 0) -> Array:
        """Return `n` new points, `(n, d)`, that complement the design `x`. This is a host-side
        driver.

        "lhs" and "maximin" divide each axis into strata for the old and new points together, and
        fill empty strata; they suit any `x`. "sobol" and "halton" continue the sequence, so they
        need the `key` that made `x`. "random" draws new points, even with the same key.
        """
        old = as_points(x, self.names).reshape(-1, len(self))
        checks.require_concrete("`enrich`", self, old, key)
        return designs.enrich(self, np.asarray(old), checks.count(n, "n"), method, key)

    def bind(self, function: Callable[..., Any]) -> Any:
        """Turn a function whose parameters are named after the inputs into a model of `x`.

        The order does not matter, and unused inputs may be left out. A first parameter that is not
        an input receives the design, which makes a model of `(design, x)`. A `BlackBox` stays a
        `BlackBox`.

        Examples:
            >>> inputs = uq.Inputs({"R": uq.Normal(5, 1), "S": uq.Normal(2, 1)})
            >>> print(inputs.bind(lambda S, R: R - S)(jnp.array([5.0, 2.0])))
            3.0
        """
        return bind(function, self.names)

    def to_numpyro(self) -> Any:
        """The same joint distribution as a NumPyro distribution of vectors `(d,)`, for use in your
        own NumPyro model.

        NumPyro's samplers then work in its standard normal space, so units and bounds do not hinder
        them.

        Examples:
            >>> prior = uq.Inputs({"E": uq.Weibull(mean=20, cv=0.1), "B": 3}).to_numpyro()
            >>> prior.sample(jax.random.key(0), (5,)).shape
            (5, 2)
        """
        from jaxuq._inputs.as_numpyro import InputsDistribution

        return InputsDistribution(self)

    @property
    def random_indices(self) -> list[int]:
        """The positions of the inputs that are not constants, in increasing order."""
        return [i for i, m in enumerate(self.marginals) if not isinstance(m, Constant)]

    def _map(self, kernel: Kernel, points: AnyArray) -> Array:
        return map_points(kernel, self, points, block_size(len(self)))

    def _summary(self) -> Summary:
        labels = [marginal._label() for marginal in self.marginals]
        columns = (self.names, np.asarray(self.mean), np.asarray(self.std), labels)
        joined = "" if self.copula is None else f", joined by a {type(self.copula).__name__}"
        header = ("input", "mean", "std", "distribution")
        return Summary(f"Inputs{joined}", header=header, rows=list(zip(*columns, strict=True)))


class FittedInputs(Inputs):
    """The `Inputs` that `Inputs.fit` returns. They print what was chosen and how well it fits.

    Attributes:
        criterion: The information criterion that was used, "aic" or "bic".
        p_values: The p-value of the Anderson-Darling test of each input's best family, `(d,)`,
            allowing for the fitted parameters. The smallest possible is 0.005. It is NaN where no
            family was fitted.
        distances: The Kolmogorov-Smirnov distance between each marginal and its column, `(d,)`.
        notes: The warnings and remarks to read before relying on the fit.
    """

    criterion: str = eqx.field(static=True)
    p_values: AnyArray
    distances: AnyArray
    notes: tuple[str, ...] = eqx.field(static=True)
    _family_scores: AnyArray
    _copula_scores: dict[str, AnyArray]

    @property
    def scores(self) -> dict[str, dict[str, float]]:
        """For each input, the information criterion of each family that was tried, best first."""
        rows = (dict(zip(FAMILIES, row, strict=True)) for row in self._family_scores)
        return dict(zip(self.names, map(_ranked, rows), strict=True))

    @property
    def copula_scores(self) -> dict[str, float]:
        """The information criterion of each copula that was tried, best first. The independence
        copula has 0."""
        return _ranked(self._copula_scores)

    def _summary(self) -> Summary:
        table = super()._summary()
        rows = [
            (*row[:3], "" if np.isnan(p) else f"{p:.2g}", f"{gap:.2g}", row[3])
            for row, p, gap in zip(table.rows, self.p_values, self.distances, strict=True)
        ]
        header = (*table.header[:3], "p-value", "KS distance", "distribution")
        joint = [] if self.copula is None else self.copula._summary().text().splitlines()
        title = f"Inputs fitted by {self.criterion.upper()}" + ", independent" * (not joint)
        return Summary(title, {}, header, rows, [*joint, *self.notes])


def _ranked(scores: Mapping[str, Any]) -> dict[str, float]:
    finite = ((name, float(score)) for name, score in scores.items() if np.isfinite(score))
    return dict(sorted(finite, key=lambda item: item[1]))


def check_inputs(inputs: Any) -> None:
    """Refuse anything but `Inputs`."""
    if not isinstance(inputs, Inputs):
        cure = 'Write `uq.Inputs({"name": distribution, ...})`.'
        if callable(inputs) or hasattr(inputs, "shape"):
            cure = "Check the order of the arguments: the model or the training data come first."
        raise InvalidTypeError(
            f"`inputs` must be a `uq.Inputs`; got {type(inputs).__name__}. {cure}"
        )


@jax.jit
def _moments(marginals: tuple[Marginal, ...]) -> tuple[Array, Array]:
    return map_marginals(lambda marginal: (marginal.mean, marginal.std), marginals)


@jax.jit
def _covariance(inputs: Inputs) -> Array:
    if inputs.copula is None:
        return jnp.diag(inputs.std**2)
    return inputs.copula._pearson(inputs.marginals) * jnp.outer(inputs.std, inputs.std)


def _logpdf(inputs: Inputs, x: Array) -> Array:
    total = map_marginals(lambda m, row: m.logpdf(row), inputs.marginals, x.T).sum(axis=0)
    if inputs.copula is None:
        return total
    z = map_marginals(lambda m, row: m.to_normal(row), inputs.marginals, x.T)
    return total + inputs.copula._log_density(z)


def _to_normal(inputs: Inputs, x: Array) -> Array:
    return columns_to_normal(inputs, x.T).T


def _from_normal(inputs: Inputs, u: Array) -> Array:
    return columns_from_normal(inputs, u.T).T
