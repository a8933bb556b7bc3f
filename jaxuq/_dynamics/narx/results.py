"""The result of a batch of free-run simulations."""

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
    """The result of `PCNARX.simulate`. It has not converged if any run diverged, or if more than 1%
    of the runs extrapolate.

    Attributes:
        times: The times from 0, `(T,)`.
        trajectories: The outputs, `(n, T)`. A run that diverged is NaN throughout.
        extrapolated: Whether each run exceeds 1.5 times the range of the training outputs, `(n,)`.
        diverged: Whether each run is that large and also unstable, or exceeds a thousand times that
            range, `(n,)`.
    """

    times: AnyArray
    trajectories: Array
    diverged: Array
    extrapolated: Array

    @property
    def peaks(self) -> Array:
        """The largest absolute value of each trajectory, `(n,)`; NaN if it diverged."""
        return jnp.where(self.diverged, jnp.nan, jnp.abs(self.trajectories).max(axis=1))

    @property
    def mean(self) -> Array:
        """The mean over the runs that did not diverge, `(T,)`."""
        return jnp.nanmean(self.trajectories, axis=0)

    @property
    def std(self) -> Array:
        """The standard deviation over the runs that did not diverge, `(T,)`."""
        return safe_sqrt(jnp.nanvar(self.trajectories, axis=0))

    def quantile(self, p: ArrayLike) -> Array:
        """The quantiles at the levels `p` over the runs that did not diverge, `(*p.shape, T)`."""
        return jnp.nanquantile(self.trajectories, checks.probabilities(p, "p"), axis=0)

    def _detail(self) -> str:
        rows = np.flatnonzero(self.diverged if np.any(self.diverged) else self.extrapolated)
        detail = f"It concerns {len(rows)} of {len(self.diverged)} runs: {listing(rows)}."
        return detail if len(rows) else ""

    def _summary(self) -> Summary:
        facts = {"free runs": len(self.diverged), "diverged": self.diverged.sum()}
        facts |= {"extrapolated": self.extrapolated.sum(), "median peak": jnp.nanmedian(self.peaks)}
        return Summary("Free runs", facts | self._evidence())
