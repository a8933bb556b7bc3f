"""Expansions from runs on grids: spectral projection and stochastic collocation."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxuq._core import checks
from jaxuq._core.arrays import bad_rows
from jaxuq._core.errors import InvalidValueError, TooLargeError
from jaxuq._core.keys import Key
from jaxuq._inputs.inputs import Inputs, check_inputs
from jaxuq._models.evaluate import evaluate
from jaxuq._models.outcome import keeping
from jaxuq._models.traced import check_columns
from jaxuq._polynomials import grids
from jaxuq._polynomials.basis import Polynomials, regression_matrix, univariate_basis, with_terms
from jaxuq._polynomials.indices import basis_order
from jaxuq._polynomials.recurrences import gauss_rule, orthonormal_polynomials
from jaxuq._surrogates.pce.pce import PCE
from jaxuq._surrogates.runs import read_runs

_MAX_LEJA_POINTS = 5000
"""The most runs of a collocation, whose matrices grow with their square."""

_LEJA_DEGREE, _LEJA_CANDIDATES = 24, 2000
"""The highest degree in one input, and the number of points that its Leja nodes are picked from."""

_FIRST_NODE = 0.2
"""The first Leja node, in standard deviations from the mean. It is off centre because at the centre
a symmetric model hides its interactions."""

_BATCH_DIVISOR, _OLDEST_EVERY = 8, 5
"""Each batch of runs enlarges the grid by about an eighth, so that batches can run in parallel and
still adapt. Every fifth step refines the oldest index, in case its surplus was small by chance."""

_CHECKS_DIVISOR = 4
"""The error's reference variance is at least a quarter of that at the check points, so that it is
not 0 for an expansion that misses all variation."""


def _start(model: Any, inputs: Inputs, degree: int, polynomials: Polynomials) -> tuple:
    """Check the arguments, and return the `univariate_basis`."""
    check_inputs(inputs)
    check_columns(model, inputs.names)
    checks.require_concrete("A grid of runs", inputs)
    if not inputs.random_indices:
        raise InvalidValueError("Every input is a constant, so there is nothing to expand in.")
    return univariate_basis(inputs, degree, polynomials)


def _run(model: Any, x: np.ndarray) -> np.ndarray:
    """The model's outputs at the points `x`, all of which must be finite."""
    y: Any = evaluate(model, x)
    cure = "Use `uq.propagate` with `uq.Quadrature`."
    checks.require_concrete("The model of a grid", y, cure=cure)
    if len(failed := bad_rows(y := np.asarray(y))):
        raise InvalidValueError(
            f"The model is NaN or infinite at {x[failed[0]]}, and a grid needs all its runs. "
            "`uq.PCE.fit` can do without some."
        )
    return y


def _expansion(empty: Any, indices: Any, coefficients: Any, x: Any, y: Any, n_checks: int) -> PCE:
    """The `PCE` with `coefficients`, `(n_terms, m)`, on the terms `indices` of the polynomials of
    `empty`. The first `n_checks` of the runs `x` and `y` are its validation set."""
    order, shape = basis_order(indices), y.shape[1:]
    basis, coefficients = with_terms(empty, indices[order]), coefficients[order]
    runs = read_runs(x, y, empty.inputs, "raise")
    predicted = regression_matrix(basis, runs.x[:n_checks]) @ coefficients
    residuals = runs.y[:n_checks] - predicted.reshape(n_checks, *shape)
    # Outputs vary more on a grid than under the inputs, so the error is relative to the expansion.
    variance = (coefficients[1:] ** 2).sum(axis=0).reshape(shape)
    variance = np.maximum(variance, runs.y[:n_checks].var(axis=0) / _CHECKS_DIVISOR)
    return PCE._from_coefficients(
        runs,
        jax.device_put(residuals),
        basis=basis,
        coefficients=jax.device_put(coefficients.T.reshape(*shape, -1)),
        degree=np.full(shape, indices.max()),
        _correction=runs.y.var(axis=0) / np.maximum(variance, 1e-300),
    )


def project(
    model: Callable[..., Any],
    inputs: Inputs,
    *,
    degree: int,
    grid: str = "auto",
    polynomials: Polynomials = "auto",
    n_checks: int = 12,
    key: Key = 0,
) -> PCE:
    """A `PCE` by spectral projection: Gauss quadrature of its coefficients. A host-side driver.

    On a Smolyak grid, each tensor rule projects only on the terms that it resolves, and those
    projections are combined. That is free of the aliasing that one sparse quadrature would bring
    (Constantine, Eldred & Phipps 2012), so polynomials up to `degree` are recovered exactly.

    Args:
        model: A JAX function or a `BlackBox`.
        inputs: The input distribution.
        degree: The total degree on a Smolyak grid; that of each input on a tensor grid.
        grid: "tensor", "smolyak", or "auto" for the smaller.
        polynomials: The univariate polynomials; see `jaxuq.functional.PolynomialBasis`.
        n_checks: The size of a validation set, a Latin hypercube. No point of a grid can be left
            out, so `loo_error` and `loo_residuals` come from these runs, which are first in `x`.
        key: The random key of the validation set.

    Examples:
        >>> inputs = uq.Inputs([uq.Normal(0, 1)] * 3)
        >>> print(f"{uq.project(lambda x: x[0] * x[1] + x[2] ** 2, inputs, degree=2).variance:.6f}")
        3.000000
    """
    check_inputs(inputs)
    degree, n_checks = checks.count(degree, "degree"), checks.count(n_checks, "n_checks", 2)
    random = inputs.random_indices
    rules = grids.Grid.of(grid, degree, max(len(random), 1))
    empty, highest = _start(model, inputs, degree + 1, polynomials)
    for i in (i for i in random if highest[i] <= degree):
        raise InvalidValueError(
            f"Input {inputs.names[i]!r} has Gauss rules only up to degree {highest[i] - 1}."
        )
    recurrences = np.moveaxis(empty._recurrence, 2, 0)[random]
    gauss = [[gauss_rule(own[: size + 1]) for size in range(degree + 1)] for own in recurrences]
    table = np.array([np.concatenate([nodes for nodes, _ in own]) for own in gauss])
    points, which = grids.distinct(rules.nodes()[0], ~recurrences[:, :, 0].any(axis=1))
    z = table[np.arange(len(random)), points] @ np.eye(len(inputs))[random]
    x = np.vstack([inputs.sample(n_checks, method="lhs", key=key), empty._physical(z)])
    y = _run(model, x)

    values, places = (y - y[0]).reshape(len(y), -1)[n_checks:][which], rules.places()
    parts = np.split(values, np.cumsum(list(map(len, places)))[:-1])
    for r, (levels, factor) in enumerate(zip(rules.levels, rules.factors, strict=True)):
        part = parts[r].reshape(*levels[levels > 0] + 1, -1)
        for axis, i in enumerate(np.flatnonzero(levels).tolist()):
            nodes, weights = gauss[i][levels[i]]
            matrix = orthonormal_polynomials(nodes, recurrences[i][: levels[i]]) * weights
            part = np.moveaxis(np.tensordot(matrix, part, (1, axis)), 0, axis)
        parts[r] = factor * part.reshape(parts[r].shape)
    indices, term = grids.distinct(np.vstack(places), np.zeros(len(random), bool))
    coefficients = np.zeros((len(indices), values.shape[1]))
    np.add.at(coefficients, term, np.vstack(parts))
    coefficients[~indices.any(axis=1)] += y[0].ravel()
    indices = indices @ np.eye(len(inputs), dtype=np.int32)[random]
    return _expansion(empty, indices, coefficients, x, y, n_checks)


def _leja(recurrence: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Weighted Leja nodes; the Newton polynomials at them, `[node, degree]`; and their coefficients
    in the orthonormal ones, `[term, degree]`.

    Each node is where the next polynomial is largest relative to the Christoffel function.
    """
    rule = gauss_rule(recurrence)[0]
    fine = np.interp(np.linspace(0, len(rule) - 1, _LEJA_CANDIDATES), np.arange(len(rule)), rule)
    nodes = [fine[np.abs(fine - _FIRST_NODE).argmin()]]
    values = orthonormal_polynomials(fine, recurrence[: size - 1])
    logs, sizes = np.zeros(len(fine)), np.log(np.cumsum(values**2, axis=0)) / 2
    for k in range(1, size):
        logs += np.log(np.abs(fine - nodes[-1]) + 1e-300)
        # Without this, the first nodes of an unbounded marginal would lie as far out as the last.
        low, high = gauss_rule(recurrence[: k + 2])[0][[0, -1]]
        scores = np.where((low <= fine) & (fine <= high), logs - sizes[k], -np.inf)
        nodes.append(fine[scores.argmax()])
    z = np.array(nodes)
    newton = np.cumprod(np.c_[np.ones(size), z[:, None] - z[:-1]], axis=1)
    coefficients = np.linalg.solve(orthonormal_polynomials(z, recurrence[: size - 1]).T, newton)
    return z, newton / np.diag(newton), np.triu(coefficients) / np.diag(newton)


def collocate(
    model: Callable[..., Any],
    inputs: Inputs,
    n: int,
    *,
    polynomials: Polynomials = "auto",
    n_checks: int = 12,
    key: Key = 0,
) -> PCE:
    """A `PCE` that interpolates at most `n` runs on a nested sparse grid: stochastic collocation.

    The grid of Leja points is dimension-adaptive: it is refined where the hierarchical surpluses
    are largest (Narayan & Jakeman 2014), so it finds the inputs that matter. It suits a smooth
    model without noise. This is a host-side driver. The other arguments are explained in `project`,
    and the `n_checks` validation runs count within `n`.

    Examples:
        >>> inputs = uq.Inputs([uq.Uniform(0, 1)] * 2)
        >>> print(f"{uq.collocate(lambda x: jnp.exp(x[0] + x[1]), inputs, 60).mean:.6f}")
        2.952492
    """
    empty, highest = _start(model, inputs, _LEJA_DEGREE + 2, polynomials)
    n_checks, d, random = checks.count(n_checks, "n_checks", 2), len(inputs), inputs.random_indices
    if (n := checks.count(n, "n", n_checks + len(random) + 1)) > _MAX_LEJA_POINTS:
        raise TooLargeError(f"Collocation is limited to {_MAX_LEJA_POINTS:,} runs; got {n:,}.")
    sizes = np.maximum(highest - 1, 1)
    nodes, newton, expand = np.zeros((d, sizes.max())), *np.ones((2, d, sizes.max(), sizes.max()))
    for i in random:
        own, recurrence = slice(sizes[i]), empty._recurrence[: highest[i], :, i]
        nodes[i, own], newton[i, own, own], expand[i, own, own] = _leja(recurrence, sizes[i])

    def products(table: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> Any:
        """The tensor product of the inputs' matrices, between two sets of multi-indices."""
        return math.prod(table[i][np.ix_(rows[:, i], columns[:, i])] for i in random)

    x = np.asarray(inputs.sample(n_checks, method="lhs", key=key))
    y = _run(model, x)
    # The small terms keep the rounding errors of a constant output from steering the grid.
    scale = y.reshape(n_checks, -1).std(axis=0) + 1e-9 * np.abs(y).max(axis=0).ravel() + 1e-100
    norms, new = np.linalg.norm(np.triu(expand), axis=1), np.zeros((1, d), np.int32)
    indices, surpluses = np.zeros((0, d), np.int32), np.zeros((0, len(scale)))
    waiting, done = dict[tuple[int, ...], float](), set[tuple[int, ...]]()
    with keeping(lambda: (x, y)):
        while len(new):
            points = empty._physical(nodes[np.arange(d), new])
            y, x = np.concatenate([y, _run(model, points)]), np.vstack([x, points])
            own = y[-len(new) :].reshape(len(new), -1) - products(newton, new, indices) @ surpluses
            indices, surpluses = np.vstack([indices, new]), np.vstack([surpluses, own])
            gains = np.linalg.norm(own / scale, axis=1) * norms[np.arange(d), new].prod(axis=1)
            waiting |= zip(map(tuple, new.tolist()), gains, strict=True)
            count = min(max(len(indices) // _BATCH_DIVISOR, 1), n - len(x))
            new = _next_indices(waiting, done, sizes, count)[: n - len(x)]
    coefficients = products(expand, indices, indices) @ surpluses
    return _expansion(empty, indices, coefficients, x, y, n_checks)


def _next_indices(waiting: dict[Any, float], done: set[Any], sizes: Any, count: int) -> np.ndarray:
    """At least `count` new multi-indices, if there are any. Indices move from `waiting` to `done`
    by the size of their surplus, and a neighbour is new once all its parents are done."""
    new: list[Any] = []
    while waiting and len(new) < count:
        takes_oldest = (len(done) + 1) % _OLDEST_EVERY == 0
        index = next(iter(waiting)) if takes_oldest else max(waiting, key=waiting.__getitem__)
        del waiting[index]
        done.add(index)
        for child in index + np.eye(len(sizes), dtype=np.int32)[np.add(index, 1) < sizes]:
            parents = child - np.eye(len(sizes), dtype=np.int32)[child > 0]
            if all(tuple(parent) in done for parent in parents.tolist()):
                new.append(child)
    return np.array(new, np.int32).reshape(-1, len(sizes))
