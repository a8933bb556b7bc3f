"""The joint law of a model's inputs."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core import checks
from jaxuq._core.arrays import AnyArray, ArrayLike, as_points, default_names
from jaxuq._core.blocks import Kernel, block_size, map_points
from jaxuq._core.display import Summary
from jaxuq._core.errors import InvalidTypeError, InvalidValueError
from jaxuq._core.keys import Key
from jaxuq._core.module import Printable
from jaxuq._inputs import designs
from jaxuq._inputs.copulas.base import Copula
from jaxuq._inputs.joint import columns_from_normal, columns_to_normal
from jaxuq._inputs.marginals.base import Marginal
from jaxuq._inputs.marginals.convert import as_marginal
from jaxuq._inputs.marginals.discrete import Constant
from jaxuq._inputs.marginals.groups import map_marginals
from jaxuq._models.binding import bind

if TYPE_CHECKING:
    from jaxuq._inputs.inference.fitted import FittedInputs


class Inputs(Printable):
    """Named marginals and the copula that joins them.

    Args:
        marginals: A dict of name to law, or a list of laws, which are then named x1, x2 and so on.
            A law is a jaxuq marginal, a frozen SciPy or NumPyro distribution, or a number for a
            constant.
        copula: Their dependence. Without it they are independent.

    Points have shape `(d,)` or `(n, d)`, in the declared order; frames are matched by name.
    Normal space holds independent standard normal variables. Under a copula, its k-th coordinate
    is what input k adds to those before it in the copula's order (the Rosenblatt transform).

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
        checks.instance(marginals, "marginals", (Mapping, list, tuple), "a dict or a list of laws")
        if not isinstance(marginals, Mapping):
            marginals = dict(zip(default_names(len(marginals)), marginals, strict=True))
        if not marginals:
            raise InvalidValueError("`marginals` is empty: give at least one input.")
        for name in marginals:
            checks.instance(name, "marginals", str, "keyed by names")
        self.names = tuple(map(str, marginals))
        self.marginals = tuple(as_marginal(law, f"Input {n!r}") for n, law in marginals.items())
        if copula is not None:
            checks.instance(
                copula, "copula", Copula, "a copula such as `uq.GaussianCopula(matrix)`"
            )
            copula = copula._aligned(self.names, self.random_indices)
        self.copula = copula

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
        """The law of measurements `(n, d)`: a marginal for each column, and a copula. A driver.

        Print the result to see what was chosen, and how well it fits.

        Args:
            table: A frame, a dict of columns, or an array.
            marginals: For all columns, or by name. "auto" fits every family by maximum likelihood,
                keeps the best, and smooths a column that fails its test. Or a family, a list of
                them, "kernel" for a `KernelDensity`, or a marginal to keep as it is.
            copula: "auto" splits the columns into independent blocks, and keeps the best of all
                kinds for each. Or "independent"; or one or a list of "gaussian", "student",
                "clayton", "gumbel", "frank" and "vine". Vines need the `vines` extra.
            criterion: "bic", or "aic", which allows more parameters.
            bounds: A column's known (low, high) by name, with None for an open side. Positive
                families then start at `low`, and any law is truncated to them.
            on_invalid: "drop" fits each marginal on the values that it has, and the copula on the
                complete rows.
            key: For the tests of fit.

        Examples:
            >>> strengths = uq.Weibull(mean=300, cv=0.1).sample(500, key=0)
            >>> print(type(uq.Inputs.fit({"R": strengths})["R"]).__name__)
            Weibull
        """
        from jaxuq._inputs.inference.fitted import fit

        return fit(table, marginals, copula, criterion, bounds, on_invalid, key)

    def __len__(self) -> int:
        return len(self.names)

    def keys(self) -> tuple[str, ...]:
        """The names, so that `{**inputs}` holds the marginals. It leaves out the copula."""
        return self.names

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __getitem__(self, name: str | int) -> Marginal:
        """The marginal with this name or index."""
        return self.marginals[checks.position(name, self.names)]

    @property
    def mean(self) -> Array:
        """The means, `(d,)`."""
        return _moments(self.marginals)[0]

    @property
    def std(self) -> Array:
        """The standard deviations, `(d,)`."""
        return _moments(self.marginals)[1]

    @property
    def covariance(self) -> Array:
        """The covariance matrix, `(d, d)`."""
        return _covariance(self)

    def logpdf(self, x: ArrayLike) -> Array:
        """The joint log density of each point. Pure."""
        return self._map(_logpdf, as_points(x, self.names))

    def to_normal(self, x: ArrayLike) -> Array:
        """Points in normal space; a constant's coordinate is 0. Pure."""
        return self._map(_to_normal, as_points(x, self.names))

    def from_normal(self, u: ArrayLike) -> Array:
        """The inverse of `to_normal`. Pure, and differentiable in every parameter of the laws."""
        return self._map(_from_normal, as_points(u, self.names, "u"))

    def sample(self, n: int, *, method: str = "random", key: Key) -> Array:
        """A design of `n` points, `(n, d)`.

        Args:
            n: The number of points. Powers of two suit "sobol" best.
            method: "random"; "lhs", a Latin hypercube; "maximin", one whose points are pushed
                apart; or "sobol" or "halton", both scrambled. Under a copula, it is normal
                space that is stratified.
            key: An int or a JAX key.

        Pure, and differentiable in the laws, except that "maximin" needs a known key.
        """
        return designs.sample(self, checks.count(n, "n"), method, key)

    def enrich(self, x: ArrayLike, n: int, *, method: str = "lhs", key: Key = 0) -> Array:
        """`n` new points, `(n, d)`, that complement the design `x`. A driver.

        "lhs" and "maximin" cut the strata again for all the points and fill empty ones; they
        suit any `x`. "sobol" and "halton" continue the sequence, so they need the `key` that made
        `x`. "random" draws afresh, even under the same key.
        """
        old = as_points(x, self.names).reshape(-1, len(self))
        checks.require_concrete("`enrich`", self, old, key)
        return designs.enrich(self, np.asarray(old), checks.count(n, "n"), method, key)

    def bind(self, function: Callable[..., Any]) -> Any:
        """A model of `x` from a function whose parameters are named after the inputs.

        The order does not matter, and unused inputs may be left out. A first parameter that is
        not an input receives the design, which makes a design model of `(design, x)`. A
        `BlackBox` stays a `BlackBox`.

        Examples:
            >>> inputs = uq.Inputs({"R": uq.Normal(5, 1), "S": uq.Normal(2, 1)})
            >>> print(inputs.bind(lambda S, R: R - S)(jnp.array([5.0, 2.0])))
            3.0
        """
        return bind(function, self.names)

    def to_numpyro(self) -> Any:
        """The same law as a NumPyro distribution of vectors `(d,)`, for a model of your own.

        NumPyro's samplers then work in its normal space, so units and bounds do not hinder them.

        Examples:
            >>> law = uq.Inputs({"E": uq.Weibull(mean=20, cv=0.1), "B": 3}).to_numpyro()
            >>> law.sample(jax.random.key(0), (5,)).shape
            (5, 2)
        """
        from jaxuq._inputs.as_numpyro import InputsDistribution

        return InputsDistribution(self)

    @property
    def random_indices(self) -> list[int]:
        """The positions of the inputs that are not constants, in increasing order."""
        return [i for i, law in enumerate(self.marginals) if not isinstance(law, Constant)]

    def _map(self, kernel: Kernel, points: AnyArray) -> Array:
        return map_points(kernel, self, points, block_size(len(self)))

    def _summary(self) -> Summary:
        labels = [law._label() for law in self.marginals]
        columns = (self.names, np.asarray(self.mean), np.asarray(self.std), labels)
        joined = "" if self.copula is None else f", joined by a {type(self.copula).__name__}"
        header = ("input", "mean", "std", "law")
        return Summary(f"Inputs{joined}", header=header, rows=list(zip(*columns, strict=True)))


def check_inputs(inputs: Any) -> None:
    """Refuse anything but `Inputs`."""
    if not isinstance(inputs, Inputs):
        raise InvalidTypeError(
            f"`inputs` must be a `uq.Inputs`; got {type(inputs).__name__}. "
            + (
                "Check the order of the arguments: the model or the runs come first."
                if callable(inputs) or hasattr(inputs, "shape")
                else 'Write `uq.Inputs({"name": law, ...})`.'
            )
        )


@jax.jit
def _moments(laws: tuple[Marginal, ...]) -> tuple[Array, Array]:
    return map_marginals(lambda law: (law.mean, law.std), laws)


@jax.jit
def _covariance(inputs: Inputs) -> Array:
    if inputs.copula is None:
        return jnp.diag(inputs.std**2)
    return inputs.copula._pearson(inputs.marginals) * jnp.outer(inputs.std, inputs.std)


def _logpdf(inputs: Inputs, x: Array) -> Array:
    total = map_marginals(lambda law, row: law.logpdf(row), inputs.marginals, x.T).sum(axis=0)
    if inputs.copula is None:
        return total
    z = map_marginals(lambda law, row: law.to_normal(row), inputs.marginals, x.T)
    return total + inputs.copula._log_density(z)


def _to_normal(inputs: Inputs, x: Array) -> Array:
    return columns_to_normal(inputs, x.T).T


def _from_normal(inputs: Inputs, u: Array) -> Array:
    return columns_from_normal(inputs, u.T).T
