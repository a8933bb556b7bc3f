"""The base of the methods that find Pareto fronts."""

import abc
import math
import sys
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import numpy as np

from jaxuq._core import checks
from jaxuq._core.arrays import AnyArray
from jaxuq._core.errors import InvalidValueError
from jaxuq._core.keys import Key, as_key, subkey
from jaxuq._core.module import Module, replace
from jaxuq._design.box import Box
from jaxuq._design.fronts.study import Arguments, FrontStudy, rarest_event
from jaxuq._design.fronts.tradeoffs import MultiObjectiveProblem, check_objectives
from jaxuq._design.functions import DesignFunction
from jaxuq._design.hierarchical import training
from jaxuq._design.parametric import InputsLike, ParametricInputs, design_model

_SURROGATE_OPTIONS = "n_designs", "n_samples", "degree", "interpolation", "options"


class FrontMethod(Module):
    """The base of the methods of `pareto` and `reliable_pareto`."""

    _name: ClassVar[str]

    @abc.abstractmethod
    def _front(
        self, problem: MultiObjectiveProblem, n_points: int, key: AnyArray
    ) -> tuple[np.ndarray, np.ndarray, bool]:
        """The front's points in the unit box, their rows, and whether the searches converged."""

    def start(
        self,
        objectives: Callable[..., Any] | str,
        g: Callable[..., Any] | str | None,
        inputs: InputsLike,
        bounds: Any,
        *,
        confidence: float = 0.9,
        safety: float = 0.99,
        n_points: int = 20,
        constraints: Callable[..., Any] | None = None,
        surrogate: Mapping[str, Any] | None = None,
        max_iterations: int = 6,
        key: Key = 0,
    ) -> FrontStudy:
        """Begin `reliable_pareto` as an `Enrichment`, which asks for runs and is told the results.

        The arguments are those of `reliable_pareto`, but `objectives` and `g` may be "external".
        The study asks for the runs of such a model, and of any other that gets a `HierarchicalPCE`.
        Its attribute `asks_for` is "objectives" or "g"; if it needs both, they take turns at the
        same points. A point holds the design variables and then the inputs, and only points that
        were asked for can be told. The study's `run` takes the pair `(objectives, g)`.

        An archive holds the JAX functions by name: pass them to `uq.load` as `custom`.

        Examples:
            >>> inputs, sizes = uq.Inputs([uq.Normal(10, 1)]), {"n_designs": 12, "n_samples": 8}
            >>> study = uq.GradientFront().start(
            ...     "external", None, inputs, [(1, 2)], confidence=0.975, surrogate=sizes
            ... )
            >>> while not study.done:
            ...     area, load = (points := study.ask()).T
            ...     study = study.tell(points, jnp.stack([area, load / area], axis=1))
            >>> print(study.result().objectives[0].round(1))
            [ 1. 12.]
        """
        box, key = Box.read(bounds), as_key(key)
        levels = checks.fraction(confidence, "confidence"), checks.fraction(safety, "safety")
        if not (1e-4 <= levels[0] <= 0.9999 and 0.5 <= levels[1] <= 0.9999):
            raise InvalidValueError(
                "`confidence` must lie between 0.0001 and 0.9999, and `safety` between 0.5 and "
                f"0.9999; got {confidence} and {safety}. For rarer failures, use `uq.rbdo`."
            )
        n_points = checks.count(n_points, "n_points", 2)
        rounds = checks.count(max_iterations, "max_iterations")
        distributions, held = ParametricInputs.read(inputs, box), list[Any]()
        checks.require_concrete("`reliable_pareto`", key)
        DesignFunction(constraints, box, "constraints")
        for given in (objectives,) if g is None else (objectives, g):
            if isinstance(given, str) and checks.choice(given, "model", ("external",)):
                held.append(None)
                continue
            model = design_model(given, distributions, box, logical=False)
            checks.require_concrete("`reliable_pareto`", model)
            if model.traceable and not held:
                check_objectives((math.prod(model.shape),))
            held.append(given if model.traceable and surrogate is None else None)

        recipe = _read_recipe(surrogate or {}, rarest_event(levels, len(held) > 1))
        settings = self, levels, n_points, constraints, recipe, rounds, key
        d = len(distributions.reference)
        study = FrontStudy(
            _budget=sys.maxsize,
            _x=np.zeros((0, len(box) + d)),
            _y=np.zeros(0),
            _next=np.zeros((0, len(box) + 2 * d)),
            _arguments=Arguments(tuple(held), inputs, box, *settings),
            _input_names=distributions.reference.names,
            _u=np.zeros((0, d)),
            _turn=0,
            _surrogates=(None,) * len(held),
        )
        if not study._costly:
            return study._searched()
        n_designs, n_samples = map((surrogate or {}).get, ("n_designs", "n_samples"))
        designs, u = training.first_runs(
            box, distributions, recipe, n_designs, n_samples, subkey(key, 2)
        )
        planned = np.c_[designs, distributions.from_normal(designs, u), u]
        return replace(study, _turn=study._costly[0], _next=planned)


def _read_recipe(surrogate: Mapping[str, Any], rarest: float) -> training.Recipe:
    """The options of the hierarchical PCEs, from the argument `surrogate`. Their sample reaches
    half a standard deviation beyond the quantile of the `rarest` event."""
    from scipy.special import ndtri

    for name in surrogate:
        checks.choice(name, "surrogate", _SURROGATE_OPTIONS)
    kind, options = surrogate.get("interpolation") or "mls", surrogate.get("options")
    if kind == "mls":  # New runs must decide the fit at their own designs.
        options = {"interpolate": True} | dict(options or {})
    recipe = training.Recipe.read(surrogate.get("degree"), kind, options)
    return replace(recipe, reach=float(0.5 - ndtri(rarest)))
