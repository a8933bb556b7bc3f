"""Inference of a table's copula, by maximising the pseudo-likelihood of its ranks."""

import importlib.util
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxuq._core.errors import InvalidValueError, import_extra
from jaxuq._core.module import replace
from jaxuq._inputs.copulas.archimedean import ARCHIMEDEAN
from jaxuq._inputs.copulas.base import Copula
from jaxuq._inputs.copulas.blocks import BlockCopula
from jaxuq._inputs.copulas.gaussian import GaussianCopula
from jaxuq._inputs.copulas.student import StudentCopula
from jaxuq._inputs.copulas.vine import VineCopula
from jaxuq._inputs.inference.dependence import dependent_groups, ranks
from jaxuq._inputs.inference.marginals import information_criterion

KINDS = ("gaussian", "student", "clayton", "gumbel", "frank", "vine")

_THETA_RANGES = {"clayton": (1e-4, 50.0), "gumbel": (1.0, 50.0), "frank": (-100.0, 100.0)}
"""The ranges searched for each Archimedean parameter. They reach a Kendall's τ of 0.96 or more."""

_DOF_RANGE, _MIN_EIGENVALUE = (1.5, 100), 1e-6
"""The range searched for the Student copula's degrees of freedom, at whose top it is nearly
Gaussian; and the floor on the eigenvalues of an estimated matrix, which keeps it invertible."""

_CLEAR_CORRELATION = 6
"""A correlation of this many standard errors is no accident, however many pairs there are."""


class Candidate(NamedTuple):
    """A fitted copula, with its pseudo-log-likelihood and the number of its parameters."""

    copula: Copula
    log_likelihood: float
    n_parameters: float


def has_vines() -> bool:
    """Whether pyvinecopulib is installed."""
    return importlib.util.find_spec("pyvinecopulib") is not None


def _definite(matrix: np.ndarray) -> np.ndarray:
    """A positive definite correlation matrix close to `matrix`, by clipping its eigenvalues."""
    values, vectors = np.linalg.eigh(matrix)
    matrix = vectors * values.clip(_MIN_EIGENVALUE) @ vectors.T
    return matrix / np.sqrt(np.outer(np.diag(matrix), np.diag(matrix)))


def _gaussian(p: np.ndarray) -> Candidate:
    """Fit the Gaussian copula to the pseudo-observations `p`, by the correlation of their
    scores."""
    from scipy.special import ndtri

    (n, d), z = p.shape, ndtri(p)
    matrix = _definite(np.corrcoef(z.T))
    squares = np.sum(z * (z - np.linalg.solve(matrix, z.T).T))
    fit = (squares - n * np.linalg.slogdet(matrix)[1]) / 2
    return Candidate(GaussianCopula(matrix), fit, d * (d - 1) / 2)


def _student(p: np.ndarray) -> Candidate:
    """Fit the Student copula: its matrix by inverting Kendall's τ, and then its degrees of freedom
    by maximum likelihood."""
    from scipy import optimize, special, stats

    d = p.shape[1]
    tau = np.eye(d)
    for i, j in zip(*np.triu_indices(d, 1), strict=True):
        tau[i, j] = tau[j, i] = stats.kendalltau(p[:, i], p[:, j]).statistic
    matrix = _definite(np.sin(np.pi / 2 * tau))
    levels, places = np.unique(p, return_inverse=True)

    def loss(log_dof: float) -> float:
        t = special.stdtrit(dof := np.exp(log_dof), levels)[places]
        joint = stats.multivariate_t.logpdf(t, None, matrix, dof).sum()
        return stats.t.logpdf(t, dof).sum() - joint

    best = optimize.minimize_scalar(loss, bounds=np.log(_DOF_RANGE), options={"xatol": 1e-2})
    return Candidate(StudentCopula(matrix, dof=np.exp(best.x)), -best.fun, d * (d - 1) / 2 + 1)


def _archimedean(kind: str, p: np.ndarray) -> Iterator[Candidate]:
    """Fit an Archimedean family, in each rotation that has the sign of the data's correlation."""
    from scipy.optimize import minimize_scalar

    family, bounds = ARCHIMEDEAN[kind], _THETA_RANGES[kind]
    flips = {0: (0, 0), 180: (1, 1)} if np.corrcoef(p.T)[0, 1] > 0 else {90: (1, 0), 270: (0, 1)}
    for rotation, flip in ({0: (0, 0)} if kind == "frank" else flips).items():
        own = np.where(flip, 1 - p, p)  # So that all rotations share one compiled density.
        best = minimize_scalar(
            lambda t, own=own: -np.sum(np.asarray(family(t).logpdf(own))), bounds=bounds
        )
        yield Candidate(family(best.x, rotation=rotation), -best.fun, 1)


def _vine(p: np.ndarray, names: Sequence[str], criterion: str, kinds: Sequence[str]) -> Candidate:
    """Fit a vine, whose trees are selected by the algorithm of Dissmann et al. (2013)."""
    library = import_extra("pyvinecopulib", "vines")
    wanted = [kind for kind in kinds if kind in KINDS[:-1]] or KINDS[:-1]
    families = [getattr(library.BicopFamily, name) for name in ("indep", *wanted)]
    controls = library.FitControlsVinecop(family_set=families, selection_criterion=criterion)
    found = library.Vinecop.from_data(np.asfortranarray(p), controls=controls)
    vine = replace(VineCopula.from_pyvinecopulib(found), _names=tuple(names))
    return Candidate(vine, found.loglik(), found.npars)


def _candidates(
    p: np.ndarray, names: Sequence[str], criterion: str, kinds: Sequence[str]
) -> Iterator[Candidate]:
    for kind in kinds:
        if kind in ("gaussian", "student"):
            yield (_gaussian if kind == "gaussian" else _student)(p)
        elif kind == "vine" and (len(names) > 2 or len(kinds) == 1):
            yield _vine(p, names, criterion, kinds)
        elif kind in ARCHIMEDEAN and len(names) == 2:
            yield from _archimedean(kind, p)


def _has_clear_pair(p: np.ndarray) -> bool:
    """Whether two of the columns clearly depend on each other. If no two do and yet all together
    do, an information criterion would penalise the many weak correlations by more than they
    gain."""
    return bool(np.abs(np.triu(np.corrcoef(p.T), 1)).max() > _CLEAR_CORRELATION / len(p) ** 0.5)


def fit_copula(
    x: np.ndarray, names: Sequence[str], criterion: str, kinds: Sequence[str], in_blocks: bool
) -> tuple[Copula | None, dict[str, float]]:
    """Select the best copula among the families `kinds`, for all the columns of `x` or, with
    `in_blocks`, for each dependent block of them. It is None for independence. Also return the
    information criterion of every candidate, on a scale where independence has 0."""
    p = ranks(x) / (len(x) + 1)
    blocks: dict[Any, Copula] = {}
    scores = {}
    for columns in dependent_groups(x) if in_blocks else [np.arange(len(names))] * (len(names) > 1):
        own = tuple(names[i] for i in columns.tolist())
        if not (found := list(_candidates(p[:, columns], own, criterion, kinds))):
            raise InvalidValueError(
                f'A {kinds[0]} copula joins two inputs, but these are {len(own)}. Use "vine".'
            )
        values = [information_criterion(criterion, fit, count, len(x)) for _, fit, count in found]
        for candidate, value in zip(found, values, strict=True):
            scores[f"{', '.join(own)}: {candidate.copula._label()}"] = value
        diffuse = in_blocks and len(own) > 2 and not _has_clear_pair(p[:, columns])
        if min(values) < 0 or diffuse or not (in_blocks or "independent" in kinds):
            blocks[own] = found[0 if diffuse else int(np.argmin(values))].copula
    if list(blocks) == [tuple(names)]:
        return blocks[tuple(names)], scores
    return (BlockCopula(blocks) if blocks else None), scores
