"""PC-Kriging: universal Kriging whose trend is a sparse polynomial chaos expansion."""

from collections.abc import Sequence
from typing import Self

import jax
import numpy as np
from jax import Array

from jaxuq._core import checks
from jaxuq._core.arrays import AnyArray, ArrayLike
from jaxuq._core.display import Summary, cell
from jaxuq._core.keys import Key
from jaxuq._core.module import replace
from jaxuq._inputs.inputs import Inputs
from jaxuq._numerics.kernels import Kernel
from jaxuq._polynomials.basis import Polynomials, table_matrix
from jaxuq._polynomials.regression import solve
from jaxuq._surrogates.kriging import fitting
from jaxuq._surrogates.kriging.base import GaussianProcess, fitted_fields
from jaxuq._surrogates.kriging.data import Training, check_size
from jaxuq._surrogates.kriging.process import Conditioned, Diagnostics, Process
from jaxuq._surrogates.kriging.search import HostSearch
from jaxuq._surrogates.kriging.trends import BasisTrend
from jaxuq._surrogates.pce import fitting as expansions
from jaxuq._surrogates.pce.search import read_search
from jaxuq._surrogates.pce.tables import sample_inputs
from jaxuq._surrogates.runs import count_copies, read_runs
from jaxuq._surrogates.surrogate import relative_error

_MAX_SIZES = 40
"""The most sizes of trend that optimal PC-Kriging tries, since each costs a search."""


class PCKriging(GaussianProcess):
    """Kriging whose trend is a sparse polynomial chaos expansion (Schöbi, Sudret & Wiart 2015).

    The polynomials capture the global behaviour, and the Gaussian process the local variation.
    Build it with `PCKriging.fit`, a host-side driver; all other methods are pure.

    Examples:
        >>> problem = uq.problems.ishigami()
        >>> x = problem.inputs.sample(100, method="lhs", key=0)
        >>> gp = uq.PCKriging.fit(x, uq.evaluate(problem.model, x), problem.inputs)
        >>> print(gp.loo_error < 1e-4)
        True
    """

    _correction: AnyArray

    @classmethod
    def fit(
        cls,
        x: ArrayLike,
        y: ArrayLike,
        inputs: Inputs | None = None,
        *,
        mode: str = "sequential",
        degree: int | Sequence[int] | None = None,
        q: float | Sequence[float] | None = None,
        max_interaction: int | None = None,
        polynomials: Polynomials = "auto",
        kernel: Kernel | None = None,
        noise: ArrayLike = None,
        objective: str = "restricted",
        on_invalid: str = "raise",
        key: Key = 0,
    ) -> Self:
        """Select polynomials as `PCE.fit` does, and fit Kriging with them as its trend.

        The "sequential" `mode` takes the terms that LARS selected, up to half as many as there are
        runs. The "optimal" mode fits Kriging with the first term, the first two, and so on, and
        keeps the lowest leave-one-out error; beyond 40 terms it tries 40 sizes. The other arguments
        are those of `PCE.fit` and `Kriging.fit`.
        """
        runs = read_runs(x, y, inputs, on_invalid)
        checks.choice(mode, "mode", ("sequential", "optimal"))
        checks.require_concrete("`PCKriging.fit` searches for its terms, so it", runs, inputs)
        options = fitting.read_options(kernel, objective=objective, key=key)
        outputs = runs.y.reshape(len(runs.x), -1)
        check_size(len(outputs), 1, outputs.shape[1])

        search = read_search(degree, q, max_interaction, None)
        inputs = sample_inputs(runs) if inputs is None else inputs
        copies = count_copies(runs.x, runs.y)
        prepared, expansion = expansions.best_expansion(runs, inputs, search, polynomials, copies)
        # The trend is padded to a power of two, so that few sizes are ever compiled.
        size = max(1 << (expansion.basis.n_terms - 1).bit_length(), 16)
        trend = BasisTrend(expansion.basis._padded(size))

        training = fitting.prepare(runs, options.kernel, trend, noise, None, False)
        # Half the runs are left to estimate the process variance, unless the trend is exact.
        exact = np.abs(expansion.solution.loo_residuals).max(axis=0) <= 1e-10 * outputs.std(axis=0)
        most = np.where(exact, size, max((1 / copies).sum() // 2, 1)).astype(int)
        rankings = [ranking[:k] for ranking, k in zip(expansion.rankings, most, strict=True)]
        training = _truncated(training, rankings, [size] * len(rankings))
        if mode == "optimal":
            training = _truncated(training, rankings, _best_sizes(training, rankings, options))
        (process, diagnostics), finished = fitting.fit(training, options)

        psi = table_matrix(expansion.basis, prepared.table)
        chosen = (psi[:, terms[: psi.shape[1]] > 0] for terms in training.terms)
        factor = np.array([solve(part, outputs[:, :1], copies).correction for part in chosen])
        state = _inflated(process, diagnostics, factor)
        fields = fitted_fields(training, options.kernel, state, finished)
        return cls(**fields, _correction=factor.reshape(runs.y.shape[1:]))._warned()

    @property
    def loo_error(self) -> Array:
        """The relative leave-one-out error, `(*out,)`. As the same runs selected the trend, both
        this and `process_variance` are multiplied by the correction factor of `PCE.loo_error`."""
        return relative_error(self.loo_residuals, self._runs.y, self._correction)

    @property
    def n_terms(self) -> AnyArray:
        """The number of polynomials in each output's trend, `(*out,)`."""
        return self._terms.sum(axis=1).astype(int).reshape(self._output_shape)

    def _summary(self) -> Summary:
        return self._describe("PC-Kriging", f"{cell(self.n_terms)} polynomials")


@jax.jit
def _inflated(process: Process, diagnostics: Diagnostics, factor: Array) -> Conditioned:
    """Multiply the process variance and the leave-one-out variances by `factor`, `(G,)`."""
    variance = diagnostics.loo_variance * factor[:, None, None]
    process = replace(process, variance=process.variance * factor[:, None])
    return process, replace(diagnostics, loo_variance=variance)


def _truncated(training: Training, rankings: list[np.ndarray], sizes: Sequence[int]) -> Training:
    """A copy of `training` in which each output uses the first `sizes` of its ranked terms."""
    terms = np.zeros_like(training.terms)
    for row, ranking, size in zip(terms, rankings, sizes, strict=True):
        row[ranking[:size]] = 1
    return training._replace(terms=terms)


def _best_sizes(
    training: Training, rankings: list[np.ndarray], options: fitting.Options
) -> list[int]:
    """For each output, the number of ranked terms with the lowest leave-one-out error."""
    data, plan = training.observe(), fitting.plan_search(training, options)
    sizes = []
    for g, ranking in enumerate(rankings):
        one, space = fitting.take_group((data, plan.spaces), g)
        errors, starts = {}, plan.starts
        for size in np.unique(np.linspace(1, len(ranking), _MAX_SIZES).round().astype(int)):
            one = one._replace(terms=np.isin(np.arange(len(one.terms)), ranking[:size]) * 1.0)
            search = HostSearch(options.kernel, one, space, options.objective, plan.bounds)
            z = search.optimise(search.best(starts), options.n_steps).z
            starts = np.vstack([z, plan.starts])  # The last optimum is usually the best start.
            alone = jax.tree.map(lambda a: a[None], (one, space, z))
            _, diagnostics = fitting.condition(options.kernel, *alone, options.objective)
            errors[size] = np.nan_to_num(np.square(diagnostics.loo_residuals).sum(), nan=np.inf)
        sizes.append(min(errors, key=errors.__getitem__))
    return sizes
