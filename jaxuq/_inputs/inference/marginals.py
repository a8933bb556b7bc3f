"""Inference of one column's marginal: maximum likelihood within each family, an information
criterion between families, and a goodness-of-fit test."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from jaxuq._core.errors import InvalidValueError
from jaxuq._inputs.marginals.base import Marginal
from jaxuq._inputs.marginals.convert import as_marginal
from jaxuq._inputs.marginals.truncated import Truncated
from jaxuq._numerics.optimize import minimize

FAMILIES = {
    "Normal": ("norm", "free"),
    "LogNormal": ("lognorm", "positive"),
    "Gumbel": ("gumbel_r", "free"),
    "Gumbel of minima": ("gumbel_l", "free"),
    "Weibull": ("weibull_min", "positive"),
    "Gamma": ("gamma", "positive"),
    "Exponential": ("expon", "positive"),
    "Rayleigh": ("rayleigh", "positive"),
    "Logistic": ("logistic", "free"),
    "Laplace": ("laplace", "free"),
    "Student": ("t", "free"),
    "GEV": ("genextreme", "free"),
    "Uniform": ("uniform", "free"),
    "Beta": ("beta", "bounded"),
}
"""SciPy's name of each family, and whether it is placed freely, above a bound, or between two."""

_EXCEEDANCES, _MAX_TRIALS, _TRIAL_SIZE = 10, 199, 300
"""The bootstrap stops once 10 samples fit worse than the data, or after 199, which resolves p =
0.005. Its samples are capped in size, since the statistic's distribution soon stops depending on
it."""

_CRITICAL_STATISTIC = 4.5
"""The Anderson-Darling statistic has p = 0.005 here for known parameters, and less for fitted ones.
So beyond it no bootstrap is needed."""

_STARTS = {"t": (5.0,), "genextreme": (0.0,)}
"""The starting shapes for the two families whose likelihood is hardest to maximise."""

_MAX_GEV_SHAPE, _DOF_RANGE = 0.9, (0.8, 300)
"""Fits past these shapes are discarded: the likelihood then has no regular maximum, or the Student
distribution is the normal one."""

_MIN_MASS, _UNTRUNCATED = 1e-8, 1 - 1e-9
"""A distribution with less probability between the bounds than the first is discarded, as the
difference of its CDF loses digits. With more than the second, truncation is ignored in the fit."""


def information_criterion(name: str, log_likelihood: float, n_parameters: float, n: int) -> float:
    """Akaike's ("aic") or the Bayesian ("bic") criterion of a fit to `n` points. Lower is
    better."""
    return (2 if name == "aic" else np.log(n)) * n_parameters - 2 * log_likelihood


class Fit(NamedTuple):
    """A fitted SciPy distribution, truncated to `bounds`, and the number of its fitted
    parameters."""

    family: str
    frozen: Any
    bounds: tuple[float, float]
    n_parameters: int

    def log_likelihood(self, x: np.ndarray) -> float:
        """The log likelihood of the values `x` under the truncated distribution."""
        mass = np.diff(self.frozen.cdf(self.bounds))[0]
        return self.frozen.logpdf(x).sum() - len(x) * np.log(mass) if mass > _MIN_MASS else -np.inf

    def score(self, x: np.ndarray, criterion: str) -> float:
        """The information criterion. Lower is better."""
        return information_criterion(criterion, self.log_likelihood(x), self.n_parameters, len(x))

    def levels(self, x: np.ndarray) -> np.ndarray:
        """The truncated distribution's CDF at the sorted values."""
        low, high = self.frozen.cdf(self.bounds)
        return (self.frozen.cdf(np.sort(x)) - low) / (high - low)

    def marginal(self) -> Marginal:
        """The truncated distribution as a jaxuq marginal."""
        marginal, (low, high) = as_marginal(self.frozen, self.family), self.bounds
        cut = low > marginal.support[0], high < marginal.support[1]
        ends = {"low": low if cut[0] else None, "high": high if cut[1] else None}
        return Truncated(marginal, **ends) if any(cut) else marginal


def maximum_likelihood(family: str, x: np.ndarray, bounds: tuple[float, float]) -> Fit | None:
    """The maximum likelihood fit of a family to the values `x`, or None if the family cannot
    describe them. The values are standardised for the search, so that their units do not matter."""
    from scipy import stats

    (name, kind), (low, high) = FAMILIES[family], bounds
    dist, closed = getattr(stats, name), np.isfinite(bounds).all()
    origin = low if np.isfinite(low) else 0.0
    if name == "uniform":
        # The unbiased bounds: those of maximum likelihood would put two values on them.
        margin = np.ptp(x) / (len(x) - 1)
        a, b = bounds if closed else (max(x.min() - margin, low), min(x.max() + margin, high))
        return Fit(family, dist(a, b - a), bounds, 0 if closed else 2)
    inside = x.min() > origin and (kind == "positive" or (closed and x.max() < high))
    if kind != "free" and not inside:
        return None
    shift, scale, fixed = {
        "free": (x.mean(), x.std(), {}),
        "positive": (origin, x.mean() - origin, {"floc": 0}),
        "bounded": (low, high - low, {"floc": 0, "fscale": 1}),
    }[kind]
    standardised = (x - shift) / scale
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        # SciPy's searches overflow on their way. What they find is checked below.
        warnings.simplefilter("ignore", RuntimeWarning)
        guess = {"loc": -0.3 * (name != "t"), "scale": 0.8} if name in _STARTS else {}
        try:
            found = np.array(dist.fit(standardised, *_STARTS.get(name, ()), **guess, **fixed))
        except (RuntimeError, ValueError):
            return None

        def fit_of(values: np.ndarray) -> Fit:
            frozen = dist(*values[:-2], loc=shift + scale * values[-2], scale=scale * values[-1])
            return Fit(family, frozen, bounds, len(values) - len(fixed))

        if np.diff(fit_of(found).frozen.cdf(bounds))[0] < _UNTRUNCATED:
            found = _within_bounds(fit_of, found, x, kind == "free")
        fit = fit_of(found)
        irregular = name == "genextreme" and abs(found[0]) > _MAX_GEV_SHAPE
        irregular |= name == "t" and not _DOF_RANGE[0] < found[0] < _DOF_RANGE[1]
        return fit if np.isfinite(fit.log_likelihood(x)) and not irregular else None


def _within_bounds(fit_of: Any, start: np.ndarray, x: np.ndarray, moves: bool) -> np.ndarray:
    """Maximise the likelihood of the truncated distribution by the Nelder-Mead method, starting
    from the untruncated fit. The location is a parameter only if it `moves`."""
    free = np.r_[np.ones(len(start) - 2), moves, 1]

    def loss(step: np.ndarray) -> float:
        return -fit_of(start + free * step).log_likelihood(x)

    # The parameters are standardised. A log likelihood to 1e-3 is ample to compare families.
    simplex = np.vstack([0 * start, 0.2 * np.eye(len(start))])
    options: Any = {"initial_simplex": simplex, "fatol": 1e-3, "xatol": 1e-2, "maxfev": 300}
    return start + free * minimize(loss, 0 * start, method="Nelder-Mead", **options).x


def anderson_darling(levels: np.ndarray) -> float:
    """The Anderson-Darling statistic of sorted CDF values. It gives most weight to the tails."""
    n, levels = len(levels), levels.clip(1e-16, 1 - 1e-16)
    return -n - np.mean((2 * np.arange(n) + 1) * (np.log(levels) + np.log1p(-levels[::-1])))


def kolmogorov_smirnov(levels: np.ndarray) -> float:
    """The Kolmogorov-Smirnov distance between sorted CDF values and the empirical CDF."""
    n = len(levels)
    return np.abs(levels - (np.arange(n) + 0.5) / n).max() + 0.5 / n


def p_value(fit: Fit, x: np.ndarray, rng: np.random.Generator) -> float:
    """The p-value of the Anderson-Darling test, by a parametric bootstrap that refits each sample,
    since tabulated values hold only for known parameters. It stops early once the fit is clearly
    acceptable (Besag & Clifford 1991)."""
    observed, worse = anderson_darling(fit.levels(x)), 0
    low, high = fit.frozen.cdf(fit.bounds)
    for trial in range(1, (_MAX_TRIALS if observed < _CRITICAL_STATISTIC else 0) + 1):
        sample = fit.frozen.ppf(rng.uniform(low, high, min(len(x), _TRIAL_SIZE)))
        again = maximum_likelihood(fit.family, sample, fit.bounds) or fit
        if (worse := worse + (anderson_darling(again.levels(sample)) >= observed)) == _EXCEEDANCES:
            return worse / trial
    return (worse + 1) / (_MAX_TRIALS + 1)


def family_names(families: Any) -> list[str]:
    """The keys in `FAMILIES` of one family or of several, given as classes or by name. "Gumbel"
    stands for the distributions of both maxima and minima."""
    names = []
    for family in families if isinstance(families, list | tuple) else [families]:
        name = str(getattr(family, "__name__", family)).casefold()
        found = [own for own in FAMILIES if name in (own.casefold(), own.split()[0].casefold())]
        if not found:
            raise InvalidValueError(
                f'`marginals` cannot fit {family!r}. It takes "auto", "kernel", or some of '
                f"{', '.join(FAMILIES)}."
            )
        names += found
    return names
