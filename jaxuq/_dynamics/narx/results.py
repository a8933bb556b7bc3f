"""A batch of free runs, with those flagged that cannot be trusted."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core import checks
from jaxuq._core.arrays import AnyArray, ArrayLike
from jaxuq._core.display import Summary
from jaxuq._core.errors import listing
from jaxuq._core.result import Result
from jaxuq._numerics.statistics import safe_sqrt


class FreeRuns(Result):
    """The result of `PCNARX.simulate`. It has not converged if any run diverged, or if over 1% of
    them went beyond the training runs.

    Attributes:
        times: From 0, `(T,)`.
        trajectories: `(n, T)`; NaN throughout for a run that diverged.
        extrapolated: Whether it spans over 1.5 times the range of the training runs, `(n,)`.
        diverged: Whether it is that large and unstable too, or a thousand times as large, `(n,)`.
    """

    times: AnyArray
    trajectories: Array
    diverged: Array
    extrapolated: Array

    @property
    def peaks(self) -> Array:
        """The largest absolute values, `(n,)`."""
        return jnp.where(self.diverged, jnp.nan, jnp.abs(self.trajectories).max(axis=1))

    @property
    def mean(self) -> Array:
        """Over the runs that did not diverge, `(T,)`."""
        return jnp.nanmean(self.trajectories, axis=0)

    @property
    def std(self) -> Array:
        """Likewise."""
        return safe_sqrt(jnp.nanvar(self.trajectories, axis=0))

    def quantile(self, p: ArrayLike) -> Array:
        """Likewise, `(*p.shape, T)`."""
        return jnp.nanquantile(self.trajectories, checks.probabilities(p, "p"), axis=0)

    def _detail(self) -> str:
        rows = np.flatnonzero(self.diverged if np.any(self.diverged) else self.extrapolated)
        return (
            bool(len(rows))
            * f"It concerns {len(rows)} of {len(self.diverged)} runs: {listing(rows)}."
        )

    def _summary(self) -> Summary:
        facts = {"free runs": len(self.diverged), "diverged": self.diverged.sum()}
        facts |= {"extrapolated": self.extrapolated.sum(), "median peak": jnp.nanmedian(self.peaks)}
        return Summary("Free runs", facts | self._evidence())
