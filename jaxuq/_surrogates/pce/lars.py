"""Least-angle regression."""

import equinox as eqx
import numpy as np

from jaxuq._surrogates.pce.candidates import Candidates, Choice, Regression, is_patient
from jaxuq._surrogates.pce.least_squares import GrowingFit
from jaxuq._surrogates.pce.solvers import BuiltInSolver

_ROUND, _FALL, _SHORTLIST = 16, 0.1, 256
"""Ranking all the candidates is the main cost, so it is done once in a round. A round takes this
many steps, or ends once the correlations have fallen to this share, among this many leading
candidates. One that overtakes them meanwhile enters in the next round."""

_BATCH_ENTRIES = 2**19
"""Outputs follow their paths together, in batches whose arrays have about this many entries."""


class LARS(BuiltInSolver):
    """Least-angle regression (Efron et al. 2004), which needs far fewer runs than candidates.

    Each model on the path is refitted by least squares, and the one with the lowest corrected
    leave-one-out error is kept (Blatman & Sudret 2011). It holds at most 2,000 terms.

    Attributes:
        weighted: Whether a term of degrees α must correlate Π √(2αᵢ + 1) times more strongly to
            enter, as in weighted ℓ¹ minimisation (Rauhut & Ward 2016). This keeps out the many
            high interactions that fit by chance. Without it the path is the textbook one.
    """

    weighted: bool = eqx.field(static=True, default=True, kw_only=True, converter=bool)

    def _select_all(self, regression: Regression) -> list[Choice]:
        candidates = Candidates.of(regression, self.weighted)
        n_candidates, n = candidates.matrix.shape
        shortlist = _SHORTLIST if self.weighted else n_candidates
        batch = max(_BATCH_ENTRIES // (candidates.max_terms * n + 4 * n_candidates), 1)
        choices = []
        for start in range(0, len(regression.y), batch):
            some = slice(start, start + batch)
            part = regression._replace(y=regression.y[some], floor=regression.floor[some])
            path, errors = _follow_paths(part, candidates, shortlist)
            choices += [part.best_on_path(i, path[i], errors[i]) for i in range(len(path))]
        return choices


def _follow_paths(regression: Regression, candidates: Candidates, shortlist: int) -> tuple:
    """The order in which candidates enter for each output, and the error after each step."""
    (m, n), capacity = regression.y.shape, candidates.max_terms
    outputs = np.arange(m)
    fit = GrowingFit(regression.y, regression.copies, capacity)
    path, errors = np.zeros((m, capacity + 1), int), fit.errors()
    running = errors[:, 0] > regression.floor
    free = np.tile(candidates.usable, (m, 1))
    # The equiangular direction is Q w, where Rᵀ w holds the signed norms of the active terms.
    w, direction = np.zeros((m, capacity + 1)), np.zeros((m, n))
    level = np.abs(candidates.correlate(fit.residuals)).max(axis=1, keepdims=True).astype(float)

    k = 0
    while k < capacity and running.any():
        # Each round ranks all the candidates afresh, and steps among the leaders only.
        correlations = candidates.correlate(fit.residuals + level * direction) * free
        leaders, matrix = np.arange(free.shape[1]), candidates.matrix.T
        if len(leaders) > 2 * shortlist:
            leaders = np.unique(np.argpartition(-np.abs(correlations), shortlist)[:, :shortlist])
            matrix = candidates.matrix[leaders].T
        correlations, waiting = correlations[:, leaders].astype(float), free[:, leaders]
        lowest, stop = _FALL * level[running], min(k + _ROUND, capacity)

        while k < stop and (level[running] >= lowest).all():
            k += 1
            # The reciprocal of the step at which each correlation meets the active ones' level.
            # The `gap` keeps it finite for a tie.
            slopes, gap = direction.astype(np.float32) @ matrix, 1e-14 * level + 1e-200
            soon = (1 - slopes) / np.maximum(level - correlations, gap)
            np.maximum(soon, (1 + slopes) / np.maximum(level + correlations, gap), out=soon)
            soon *= waiting
            first = soon.argmax(axis=1)
            step = np.minimum(1 / (soon.max(axis=1, keepdims=True) + 1e-200), level)
            correlations -= step * slopes
            level = level - step

            path[:, k] = entering = leaders[first]
            waiting[outputs, first] = False
            q, r, diagonal = fit.add(regression.columns(entering))
            signed = np.copysign(candidates.norms[entering], correlations[outputs, first])
            w[:, k] = (signed - np.vecdot(r, w[:, :k])) / diagonal
            direction += w[:, k, None] * q

        free[:, leaders] = waiting
        errors = np.hstack([errors, np.where(running[:, None], fit.errors(), np.inf)])
        best = errors.argmin(axis=1)
        running &= is_patient(k, best) & (errors[outputs, best] > regression.floor)
    return path, errors
