"""NSGA-II, from pymoo."""

from typing import Any

import equinox as eqx
import numpy as np

from jaxuq._core import checks
from jaxuq._core.arrays import AnyArray
from jaxuq._core.errors import import_extra
from jaxuq._core.keys import host_generator
from jaxuq._design.fronts.front import non_dominated, thinned
from jaxuq._design.fronts.method import FrontMethod
from jaxuq._design.fronts.tradeoffs import MultiObjectiveProblem


class NSGA2(FrontMethod):
    """The genetic algorithm NSGA-II (Deb et al. 2002), from pymoo (Blank & Deb 2020), which is an
    optional extra. It needs no gradient and escapes local minima. Each generation is one batch.

    It has no test of optimality: `converged` only says that it found feasible designs.

    Args:
        n_generations: The number of generations, all of which are run.
        population: The size of a generation. The default is 100, or `n_points` if that is more.
    """

    n_generations: int = eqx.field(static=True)
    population: int | None = eqx.field(static=True)

    _name = "NSGA-II"

    def __init__(self, *, n_generations: int = 200, population: int | None = None) -> None:
        self.n_generations = checks.count(n_generations, "n_generations")
        self.population = None if population is None else checks.count(population, "population", 4)

    def _front(
        self, problem: MultiObjectiveProblem, n_points: int, key: AnyArray
    ) -> tuple[np.ndarray, np.ndarray, bool]:
        pymoo: Any = import_extra("pymoo.core.problem", "pymoo")
        algorithms: Any = import_extra("pymoo.algorithms.moo.nsga2", "pymoo")
        p = problem.p

        class Batched(pymoo.Problem):
            def _evaluate(self, z: np.ndarray, out: Any, *args: Any, **kwargs: Any) -> None:
                rows = problem.batch(z)
                out["F"] = np.nan_to_num(rows[:, :p], nan=1e300, posinf=1e300, neginf=1e300)
                out["G"] = np.minimum(problem.violations(rows), 1e300)[:, None]
                out["rows"] = rows

        algorithm = algorithms.NSGA2(pop_size=self.population or max(100, n_points))
        algorithm.setup(
            Batched(n_var=problem.size, n_obj=p, n_ieq_constr=1, xl=0.0, xu=1.0),
            termination=("n_gen", self.n_generations),
            seed=int(host_generator(key).integers(2**31)),
        )
        z, rows = algorithm.run().pop.get("X", "rows")
        feasible = np.flatnonzero(problem.violations(rows) <= 0)
        kept = feasible[non_dominated(rows[feasible, :p])]
        if len(kept):
            f = rows[kept, :p]
            kept = kept[thinned(f / np.maximum(np.ptp(f, axis=0), 1e-300), n_points)]
        return z[kept], rows[kept], True
