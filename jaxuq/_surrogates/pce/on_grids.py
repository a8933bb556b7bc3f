"""Expansions from runs at chosen points: projection on Gauss grids, and collocation."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxuq._core import checks
from jaxuq._core.errors import InvalidValueError, TooLargeError
from jaxuq._core.keys import Key
from jaxuq._inputs.inputs import Inputs, check_inputs
from jaxuq._models.evaluate import evaluate
from jaxuq._models.outcome import keeping
from jaxuq._models.traced import check_columns
from jaxuq._polynomials import grids
from jaxuq._polynomials.basis import (
    PolynomialBasis,
    Polynomials,
    host_columns,
    host_table,
    univariate_basis,
)
from jaxuq._polynomials.indices import Terms, term_order
from jaxuq._polynomials.recurrences import gauss_rule, orthonormal_polynomials
from jaxuq._surrogates.pce.pce import PCE
from jaxuq._surrogates.pce.search import read_search
from jaxuq._surrogates.runs import read_runs

MAX_COLLOCATION_POINTS = 5000
_LEJA_DEGREE = 24


def _start(
    model: Any, inputs: Inputs, degree: int, polynomials: Polynomials
) -> tuple[PolynomialBasis, np.ndarray]:
    check_inputs(inputs)
    check_columns(model, inputs.names)
    checks.require_concrete("A grid of runs", inputs)
    if not inputs.random_indices:
        raise InvalidValueError("Every input is a constant, so there is nothing to expand in.")
    return univariate_basis(inputs, degree, polynomials)


def _run(model: Any, x: np.ndarray) -> np.ndarray:
    y: Any = evaluate(model, x)
    checks.require_concrete(
        "The model of a grid", y, cure="Use `uq.propagate` with `uq.Quadrature`."
    )
    if not np.isfinite(y := np.asarray(y)).all():
        raise InvalidValueError(
            "The model is NaN or infinite at "
            f"{x[np.isfinite(y).reshape(len(y), -1).all(1).argmin()]}, and a grid needs all its "
            "runs. `uq.PCE.fit` can do without some."
        )
    return y


def _expansion(
    empty: PolynomialBasis, indices: np.ndarray, coefficients: np.ndarray, runs: Any, n_checks: int
) -> PCE:
    """From coefficients `(n_terms, m)`, and `runs` of which the first few are checks."""
    order = np.lexsort(-indices.T[::-1])
    order = order[term_order(indices[order])]
    basis, coefficients = empty._with_terms(Terms.from_dense(indices[order])), coefficients[order]
    runs, shape = read_runs(runs[0], runs[1], empty.inputs, "raise"), runs[1].shape[1:]
    psi = host_columns(host_table(basis, runs.x[:n_checks]), basis._factors).T
    residuals = runs.y[:n_checks] - (psi @ coefficients).reshape(n_checks, *shape)
    # A grid's outputs scatter more than the law's do, so the error is set against the expansion's.
    variance = np.maximum(
        (coefficients[1:] ** 2).sum(axis=0).reshape(shape), runs.y[:n_checks].var(axis=0) / 4
    )
    return PCE(
        _runs=runs,
        basis=basis,
        coefficients=jax.device_put(coefficients.T.reshape(*shape, -1)),
        degree=np.full(shape, indices.max()),
        q=np.ones(shape),
        _search=read_search(None, None, None, None),
        _supports=None,
        _copies=np.ones(len(runs.x)),
        _loo_residuals=jax.device_put(residuals),
        _correction=runs.y.var(axis=0) / np.maximum(variance, 1e-300),
        _dependence=None,
        _copula=None,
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
    """A `PCE` by Gauss quadrature of its coefficients. A driver.

    On a Smolyak grid, each tensor rule projects only on the terms that it resolves, and those
    projections are combined. That is free of the aliasing that one sparse quadrature would bring
    (Constantine, Eldred & Phipps 2012), so polynomials up to `degree` are recovered exactly.

    Args:
        model: A JAX function or a `BlackBox`.
        inputs: Their law.
        degree: The total degree on a Smolyak grid; that of each input on a tensor grid.
        grid: "tensor", "smolyak", or "auto" for the smaller.
        polynomials: As for `PCE.fit`.
        n_checks: Further runs on a Latin hypercube. No point of a grid can be left out, so
            `loo_error` and `loo_residuals` are those of these, which come first in `x`.
        key: For them.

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
    return _expansion(empty, indices, coefficients, (x, y), n_checks)


def _leja(recurrence: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Weighted Leja nodes; the Newton polynomials at them, `[node, degree]`; and their coefficients
    in the orthonormal ones, `[term, degree]`.

    Each node is where the next polynomial is largest beside the Christoffel function. The first is
    off centre, since there a symmetric model hides its interactions.
    """
    rule = gauss_rule(recurrence)[0]
    fine = np.interp(np.linspace(0, len(rule) - 1, 2000), np.arange(len(rule)), rule)
    nodes = [fine[np.abs(fine - 0.2).argmin()]]
    values = np.asarray(orthonormal_polynomials(fine, recurrence[: size - 1]))
    logs, sizes = np.zeros(len(fine)), np.log(np.cumsum(values**2, axis=0)) / 2
    for k in range(1, size):
        logs += np.log(np.abs(fine - nodes[-1]) + 1e-300)
        # Without this, the first nodes of an unbounded law would lie as far out as the last.
        reach = gauss_rule(recurrence[: k + 2])[0]
        nodes.append(
            fine[
                np.where(
                    (reach[0] <= fine) & (fine <= reach[-1]), logs - sizes[k], -np.inf
                ).argmax()
            ]
        )
    z = np.array(nodes)
    newton = np.cumprod(np.c_[np.ones(size), z[:, None] - z[:-1]], axis=1)
    coefficients = np.linalg.solve(
        np.asarray(orthonormal_polynomials(z, recurrence[: size - 1])).T, newton
    )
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

    The grid of Leja points grows where the last runs surprised it most (Narayan & Jakeman 2014), so
    it finds the inputs that matter. It suits a smooth model without noise. A driver; the other
    arguments are those of `project`, and the checks count within `n`.

    Examples:
        >>> inputs = uq.Inputs([uq.Uniform(0, 1)] * 2)
        >>> print(f"{uq.collocate(lambda x: jnp.exp(x[0] + x[1]), inputs, 60).mean:.6f}")
        2.952492
    """
    empty, highest = _start(model, inputs, _LEJA_DEGREE + 2, polynomials)
    n_checks, d, random = checks.count(n_checks, "n_checks", 2), len(inputs), inputs.random_indices
    if (n := checks.count(n, "n", n_checks + len(random) + 1)) > MAX_COLLOCATION_POINTS:
        raise TooLargeError(
            f"Collocation is limited to {MAX_COLLOCATION_POINTS:,} runs; got {n:,}."
        )
    sizes = np.maximum(highest - 1, 1)
    nodes, newton, expand = np.zeros((d, sizes.max())), *np.ones((2, d, sizes.max(), sizes.max()))
    for i in random:
        own = slice(sizes[i])
        nodes[i, own], newton[i, own, own], expand[i, own, own] = _leja(
            empty._recurrence[: highest[i], :, i], sizes[i]
        )

    def products(table: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> Any:
        return math.prod(table[i][np.ix_(rows[:, i], columns[:, i])] for i in random)

    x = np.asarray(inputs.sample(n_checks, method="lhs", key=key))
    y = _run(model, x)
    scale, norms = (
        y.reshape(n_checks, -1).std(axis=0) + 1e-9 * np.abs(y).max(axis=0).ravel() + 1e-100,
        np.linalg.norm(np.triu(expand), axis=1),
    )
    indices, surpluses = np.zeros((0, d), np.int32), np.zeros((0, len(scale)))
    new, waiting, done = (
        np.zeros((1, d), np.int32),
        dict[tuple[int, ...], float](),
        set[tuple[int, ...]](),
    )
    with keeping(lambda: (x, y)):
        while len(new):
            points = empty._physical(nodes[np.arange(d), new])
            y, x = np.concatenate([y, _run(model, points)]), np.vstack([x, points])
            own = y[-len(new) :].reshape(len(new), -1) - products(newton, new, indices) @ surpluses
            indices, surpluses = np.vstack([indices, new]), np.vstack([surpluses, own])
            gains = np.linalg.norm(own / scale, axis=1) * norms[np.arange(d), new].prod(axis=1)
            waiting |= zip(map(tuple, new.tolist()), gains, strict=True)
            new = _next_indices(waiting, done, sizes, min(max(len(indices) // 8, 1), n - len(x)))[
                : n - len(x)
            ]
    return _expansion(
        empty, indices, products(expand, indices, indices) @ surpluses, (x, y), n_checks
    )


def _next_indices(
    waiting: dict[Any, float], done: set[Any], sizes: np.ndarray, count: int
) -> np.ndarray:
    """At least `count` more, if there are any. Every fifth step refines the oldest index instead of
    the most surprising, in case its surplus was small by chance."""
    new: list[Any] = []
    while waiting and len(new) < count:
        index = next(iter(waiting)) if len(done) % 5 == 4 else max(waiting, key=waiting.__getitem__)
        del waiting[index]
        done.add(index)
        for child in index + np.eye(len(sizes), dtype=np.int32)[np.add(index, 1) < sizes]:
            parents = child - np.eye(len(sizes), dtype=np.int32)[child > 0]
            if all(tuple(parent) in done for parent in parents.tolist()):
                new.append(child)
    return np.array(new, np.int32).reshape(-1, len(sizes))
