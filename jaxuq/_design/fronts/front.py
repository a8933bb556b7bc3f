"""A Pareto front, and what is computed on sets of objective values."""

from typing import Any

import equinox as eqx
import numpy as np
from jax import Array

from jaxuq._core.arrays import ArrayLike, as_floats, default_names
from jaxuq._core.display import Summary
from jaxuq._core.errors import InvalidValueError
from jaxuq._core.result import Result


def non_dominated(objectives: np.ndarray, tolerance: Any = 0.0) -> np.ndarray:
    """A mask of the rows that no other row dominates. A gain within `tolerance` does not count."""
    kept = np.ones(len(objectives), bool)
    for i in np.argsort(objectives.sum(axis=1)):
        if kept[i]:
            gaps = objectives - objectives[i]
            kept &= ~((gaps >= -1e-3 * tolerance).all(axis=1) & (gaps > tolerance).any(axis=1))
    return kept


def thinned(points: np.ndarray, n: int) -> np.ndarray:
    """The indices of `n` evenly spread rows. The row with the highest Riesz energy, which is the
    most crowded, is removed again and again; the best in each column is removed last."""
    squares = ((points[:, None] - points) ** 2).sum(axis=-1) + np.diag(np.full(len(points), np.inf))
    crowding = np.maximum(squares, 1e-24) ** -4.0
    kept, priority = np.ones(len(points), bool), np.ones(len(points))
    priority[points.argmin(axis=0)] = 1e-200
    while kept.sum() > n:
        kept[np.where(kept, (crowding @ kept + 1e-300) * priority, -1).argmax()] = False
    return np.flatnonzero(kept)


def _volume(points: np.ndarray, reference: np.ndarray) -> float:
    """The hypervolume that `points` dominate, summed over slices along the last objective."""
    points = points[np.argsort(points[:, -1])]
    depths = np.diff(np.r_[points[:, -1], reference[-1]])
    if points.shape[1] == 2:
        return float(depths @ (reference[0] - np.minimum.accumulate(points[:, 0])))
    slices = (points[: i + 1, :-1] for i in range(len(points)))
    return sum(
        d * _volume(s[non_dominated(s)], reference[:-1])
        for d, s in zip(depths, slices, strict=True)
    )


class ParetoFront(Result):
    """Designs of which none can be improved in one objective without losing in another, in rising
    order of the first. If the problem is infeasible there are none.

    Attributes:
        method: The name of the method.
        names: The names of the design variables.
        designs: The designs, `(n, n_design)`.
        objectives: Their objectives, `(n, p)`. For `reliable_pareto`, bounds that hold jointly.
        constraints: The deterministic constraints' values, `(n, q)`.
        confidence: For `reliable_pareto`, the probability of keeping those bounds, `(n,)`.
        safety: For `reliable_pareto`, the probability of no failure, `(n,)`.
        mean: For `reliable_pareto`, the objectives' means, `(n, p)`.
        std: For `reliable_pareto`, the objectives' standard deviations, `(n, p)`.
        surrogates: The `HierarchicalPCE` of the objectives and of `g`, for those that have one.
    """

    method: str = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)
    designs: Array
    objectives: Array
    constraints: Array
    confidence: Array | None = None
    safety: Array | None = None
    mean: Array | None = None
    std: Array | None = None
    surrogates: tuple[Any, ...] = ()
    _fault: str = eqx.field(static=True, default="")

    def __len__(self) -> int:
        return len(self.designs)

    @property
    def on_surrogate(self) -> bool:
        """Whether the probabilities come from `surrogates`, instead of from the model itself.

        A surrogate that you pass as `objectives` or `g` counts as the model.
        """
        return bool(self.surrogates)

    def hypervolume(self, reference: ArrayLike) -> float:
        """The volume that the front dominates, up to the `reference` point `(p,)`."""
        corner, points = np.asarray(as_floats(reference, "reference")), np.asarray(self.objectives)
        if corner.shape != points.shape[1:]:
            raise InvalidValueError(
                f"`reference` must have shape {points.shape[1:]}; got {corner.shape}."
            )
        return float(_volume(points[(points < corner).all(axis=1)], corner))

    def _detail(self) -> str:
        return self._fault

    def _summary(self) -> Summary:
        header = default_names(self.objectives.shape[1], "f") + self.names[:6]
        table = np.c_[self.objectives, np.asarray(self.designs)[:, :6]]
        if self.safety is not None:
            header += ("confidence", "safety")
            table = np.c_[table, self.confidence, self.safety]
        notes = [self._fault] * bool(self._fault)
        notes += ["The probabilities are those of the surrogate."] * self.on_surrogate
        facts = {"designs": len(self)} | self._evidence()
        return Summary(f"Pareto front by {self.method}", facts, header, table.tolist(), notes, 10)
