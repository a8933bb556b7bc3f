"""The interface between `rbdo` and its methods, which users may extend."""

import abc
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import Array

from jaxuq._core import checks
from jaxuq._core.arrays import AnyArray, ArrayLike, as_points
from jaxuq._core.errors import InvalidTypeError, InvalidValueError
from jaxuq._core.keys import Key, as_key, subkey
from jaxuq._core.module import Module, is_ours, replace
from jaxuq._design.rbdo import verification
from jaxuq._design.rbdo.formulation import Formulation, Solution
from jaxuq._design.rbdo.optimum import OptimalDesign
from jaxuq._inputs.inputs import Inputs


class RBDOProblem:
    """A reliability-based design problem, as `DesignMethod.solve` receives it from `rbdo`.

    `g` and `inputs` are pure functions, which work under `jit`, `vmap` and `grad`. So are `cost`
    and `constraints`, unless they were given as black boxes. A design is `(n_design,)`.
    """

    def __init__(self, problem: Formulation, start: np.ndarray, known: Any) -> None:
        self._problem, self._start, self._known = problem, start, known
        self._solutions: dict[tuple[bool, bytes], Solution] = {}

    @property
    def bounds(self) -> np.ndarray:
        """The lower and the upper bound of each design variable, `(n_design, 2)`."""
        return np.c_[self._problem.box.low, self._problem.box.high]

    @property
    def start(self) -> np.ndarray:
        """The design to search from."""
        return self._problem.box.from_unit(self._start)

    @property
    def target_beta(self) -> np.ndarray:
        """The reliability index that each limit state must reach, in the shape of `g`'s output."""
        return self._problem.targets.reshape(self._problem.shape).copy()

    def cost(self, design: ArrayLike) -> AnyArray:
        """The cost of a design, which is to be minimised."""
        return self._problem.cost.model.values(self._read(design)[None]).reshape(())

    def constraints(self, design: ArrayLike) -> AnyArray:
        """The deterministic constraints, `(q,)`, which hold where they are at least 0."""
        model = self._problem.constraints.model
        return np.zeros(0) if model is None else model.values(self._read(design)[None]).ravel()

    def inputs(self, design: ArrayLike) -> Inputs:
        """The random inputs at a design."""
        return self._problem.state.distributions.at(self._read(design))

    def g(self, design: ArrayLike, x: ArrayLike) -> AnyArray:
        """The limit states at a design, `(*out,)` for one point `(d,)` of the inputs and
        `(n, *out)` for a batch. Each fails where it is at most 0."""
        state = self._problem.state
        x = as_points(x, state.distributions.reference.names)
        return replace(state.model, design=self._read(design)).values(x)

    def count(self, n_evaluations: int, n_gradients: int = 0) -> None:
        """Add the method's evaluations and gradients of `g` to those that the result reports."""
        self._problem.spent[0] += checks.count(n_evaluations, "n_evaluations", 0)
        self._problem.spent[1] += checks.count(n_gradients, "n_gradients", 0)

    def _read(self, design: ArrayLike, name: str = "design") -> AnyArray:
        design = as_points(design, self._problem.box.names, name)
        if design.ndim != 1:
            raise InvalidValueError(f"`{name}` must be one design; got shape {design.shape}.")
        return design


class DesignMethod(Module):
    """The base of every method of `rbdo`. Subclass it to add your own.

    A subclass declares its options as fields, and defines `solve`. `rbdo` calls that from each
    start, and then verifies the designs itself: their feasibility, the optimality conditions, and
    the reliability by FORM and by sampling. For a `BlackBox`, pass the method to
    `AugmentedKriging`, which hands it a surrogate.

    Examples:
        >>> from scipy.optimize import brentq
        >>> class Bisection(uq.DesignMethod):  # For one variable, which adds cost and safety.
        ...     def solve(self, problem, key):
        ...         def excess(size):
        ...             g = lambda x: problem.g([size], x)
        ...             form = uq.failure_probability(g, problem.inputs([size]), uq.FORM())
        ...             problem.count(form.n_evaluations, form.n_gradients)
        ...             return form.beta - problem.target_beta
        ...
        ...         return [brentq(excess, *problem.bounds[0])]
        >>> inputs = uq.Inputs({"S": uq.Normal(5, 1)})
        >>> best = uq.rbdo(jnp.sum, lambda d, x: d[0] - x[0], inputs, [(6, 12)], Bisection())
        >>> print(f"{best.cost:.3f} {best.beta:.3f}", best.converged)
        8.000 3.000 True
    """

    @abc.abstractmethod
    def solve(self, problem: RBDOProblem, key: Key) -> ArrayLike:
        """Search for the cheapest design that meets the constraints. This is a host-side driver.

        Args:
            problem: The problem, and the design to start from.
            key: A JAX key, for `jax.random` or for jaxuq's own functions.

        Returns:
            A design `(n_design,)` within the bounds; if none is feasible, the nearest to that.
        """

    @property
    def uses_sampling(self) -> bool:
        """Whether the method aims at the generalised index −Φ⁻¹(Pf), instead of at FORM's.

        If yours does, set `uses_sampling = True` in its class. Its designs are then verified
        against that index, and there is one start by default.
        """
        return False

    @property
    def _name(self) -> str:
        return type(self).__name__

    def _run(self, problem: Formulation) -> OptimalDesign:
        """The result of `rbdo` for a problem that has the user's model."""
        model = problem.state.model
        if not model.traceable:
            ours = "uq." * is_ours(type(self))
            raise InvalidTypeError(
                "For a BlackBox, solve on a surrogate: "
                f"`uq.AugmentedKriging(method={ours}{type(self).__name__}())`."
            )
        return verification.solve(problem.with_model(model, model.shape), self)._warned()

    def _solution(self, problem: Formulation, start: np.ndarray, known: Any = None) -> Solution:
        """Call `solve`, and assess the design that it returns. `known` gives the design points to
        track, as for `FormMargins`."""
        public, key = RBDOProblem(problem, start, known), subkey(problem.key, 2)
        design, name = self.solve(public, key), f"{type(self).__name__}.solve(...)"
        checks.instance(design, name, (Sequence, np.ndarray, Array), "a design, `(n_design,)`")
        if own := public._solutions.get((self.uses_sampling, np.asarray(design).tobytes())):
            return own
        z = problem.box.to_unit(problem.box.read_designs(public._read(design, name), name)[0])
        return verification.assess(problem, z, start, known, self.uses_sampling)


class BuiltinMethod(DesignMethod):
    """A method that tests the optimality conditions as it searches. It leaves its `Solution` with
    the problem, which spares `rbdo` a second assessment and gives it the search's history."""

    def solve(self, problem: RBDOProblem, key: Key) -> np.ndarray:
        """The design that this method finds from `problem.start`. This is a host-side driver."""
        found = self._search(problem._problem, problem._start, as_key(key), problem._known)
        design = problem._problem.box.from_unit(found.z)
        problem._solutions[self.uses_sampling, design.tobytes()] = found
        return design

    @abc.abstractmethod
    def _search(self, problem: Formulation, z: np.ndarray, key: AnyArray, known: Any) -> Solution:
        """Search from the point `z` of the unit box. `known` is as for `FormMargins`."""
