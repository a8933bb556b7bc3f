"""The copula of a table, by the likelihood of its ranks."""

import importlib.util
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxuq._core.errors import InvalidValueError, import_extra
from jaxuq._core.module import replace
from jaxuq._inputs.copulas.archimedean import ClaytonCopula, FrankCopula, GumbelCopula
from jaxuq._inputs.copulas.base import Copula
from jaxuq._inputs.copulas.blocks import BlockCopula
from jaxuq._inputs.copulas.gaussian import GaussianCopula
from jaxuq._inputs.copulas.student import StudentCopula
from jaxuq._inputs.copulas.vine import VineCopula
from jaxuq._inputs.inference.dependence import dependent_groups, ranks

KINDS = ("gaussian", "student", "clayton", "gumbel", "frank", "vine")

_ARCHIMEDEAN: dict[str, tuple[Any, float, float]] = {
    "clayton": (ClaytonCopula, 1e-4, 50.0),
    "gumbel": (GumbelCopula, 1.0, 50.0),
    "frank": (FrankCopula, -100.0, 100.0),
}


class Candidate(NamedTuple):
    """A fitted copula."""

    copula: Copula
    log_likelihood: float
    n_parameters: float


def has_vines() -> bool:
    """Whether pyvinecopulib is installed."""
    return importlib.util.find_spec("pyvinecopulib") is not None


def _definite(matrix: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    matrix = vectors * values.clip(1e-6) @ vectors.T
    return matrix / np.sqrt(np.outer(np.diag(matrix), np.diag(matrix)))


def _gaussian(p: np.ndarray) -> Candidate:
    from scipy.special import ndtri

    (n, d), z = p.shape, ndtri(p)
    matrix = _definite(np.corrcoef(z.T))
    squares = np.sum(z * (z - np.linalg.solve(matrix, z.T).T))
    fit = (squares - n * np.linalg.slogdet(matrix)[1]) / 2
    return Candidate(GaussianCopula(matrix), fit, d * (d - 1) / 2)


def _student(p: np.ndarray) -> Candidate:
    """The matrix from Kendall's tau, and then the degrees of freedom by likelihood."""
    from scipy import optimize, special, stats

    d = p.shape[1]
    tau = np.eye(d)
    for i, j in zip(*np.triu_indices(d, 1), strict=True):
        tau[i, j] = tau[j, i] = stats.kendalltau(p[:, i], p[:, j]).statistic
    matrix = _definite(np.sin(np.pi / 2 * tau))
    levels, places = np.unique(p, return_inverse=True)

    def loss(log_dof: float) -> float:
        t = special.stdtrit(dof := np.exp(log_dof), levels)[places]
        return (
            stats.t.logpdf(t, dof).sum() - stats.multivariate_t.logpdf(t, None, matrix, dof).sum()
        )

    best = optimize.minimize_scalar(loss, bounds=np.log([1.5, 100]), options={"xatol": 1e-2})
    return Candidate(StudentCopula(matrix, dof=np.exp(best.x)), -best.fun, d * (d - 1) / 2 + 1)


def _archimedean(kind: str, p: np.ndarray) -> Iterator[Candidate]:
    from scipy.optimize import minimize_scalar

    family, *bounds = _ARCHIMEDEAN[kind]
    turns = {0: (0, 0), 180: (1, 1)} if np.corrcoef(p.T)[0, 1] > 0 else {90: (1, 0), 270: (0, 1)}
    for rotation, turned in ({0: (0, 0)} if kind == "frank" else turns).items():
        own = np.where(turned, 1 - p, p)  # So that all rotations share one compiled density.
        best = minimize_scalar(
            lambda t, own=own: -np.sum(np.asarray(family(t).logpdf(own))), bounds=bounds
        )
        yield Candidate(family(best.x, rotation=rotation), -best.fun, 1)


def _vine(p: np.ndarray, names: Sequence[str], criterion: str, kinds: Sequence[str]) -> Candidate:
    """Its trees by Dissmann et al.'s (2013) algorithm."""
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
        elif kind in _ARCHIMEDEAN and len(names) == 2:
            yield from _archimedean(kind, p)


def _has_clear_pair(p: np.ndarray) -> bool:
    """Whether two of the columns clearly depend on each other. If none do and yet all together do,
    a criterion would charge more for the many correlations than they gain."""
    return bool(np.abs(np.triu(np.corrcoef(p.T), 1)).max() > 6 / len(p) ** 0.5)


def fit_copula(
    x: np.ndarray, names: Sequence[str], criterion: str, kinds: Sequence[str], in_blocks: bool
) -> tuple[Copula | None, dict[str, float]]:
    """The best copula of these `kinds`, for all the columns or for each dependent block of them;
    and the criterion of every candidate, which is 0 for independence."""
    p, price = ranks(x) / (len(x) + 1), 2 if criterion == "aic" else np.log(len(x))
    blocks: dict[Any, Copula] = {}
    scores = {}
    for columns in dependent_groups(x) if in_blocks else [np.arange(len(names))] * (len(names) > 1):
        own = tuple(names[i] for i in columns.tolist())
        if not (found := list(_candidates(p[:, columns], own, criterion, kinds))):
            raise InvalidValueError(
                f'A {kinds[0]} copula joins two inputs, but these are {len(own)}. Use "vine".'
            )
        values = [price * c.n_parameters - 2 * c.log_likelihood for c in found]
        for candidate, value in zip(found, values, strict=True):
            scores[f"{', '.join(own)}: {candidate.copula._label()}"] = value
        faint = in_blocks and len(own) > 2 and not _has_clear_pair(p[:, columns])
        if min(values) < 0 or faint or not (in_blocks or "independent" in kinds):
            blocks[own] = found[0 if faint else int(np.argmin(values))].copula
    if list(blocks) == [tuple(names)]:
        return blocks[tuple(names)], scores
    return (BlockCopula(blocks) if blocks else None), scores
