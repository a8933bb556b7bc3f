"""One column's law: maximum likelihood within each family, a criterion between them, and a test."""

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
"""SciPy's name for each, and whether it is placed freely, above a bound, or between two."""

REJECTED = 0.005
_EXCEEDANCES, _MOST_TRIALS, _TRIAL_SIZE = 10, 199, 300
_HOPELESS = 4.5
"""Anderson and Darling's statistic has p = 0.005 here for known parameters; less for fitted
ones."""

_STARTS = {"t": (5.0,), "genextreme": (0.0,)}


class Fit(NamedTuple):
    """A SciPy law between `bounds`, and how many of its parameters were fitted."""

    family: str
    law: Any
    bounds: tuple[float, float]
    n_parameters: int

    def log_likelihood(self, x: np.ndarray) -> float:
        """Of these values."""
        mass = np.diff(self.law.cdf(self.bounds))[0]
        return self.law.logpdf(x).sum() - len(x) * np.log(mass) if mass > 1e-8 else -np.inf

    def score(self, x: np.ndarray, criterion: str) -> float:
        """The information criterion. Lower is better."""
        price = 2 if criterion == "aic" else np.log(len(x))
        return price * self.n_parameters - 2 * self.log_likelihood(x)

    def levels(self, x: np.ndarray) -> np.ndarray:
        """The CDF at the sorted values."""
        low, high = self.law.cdf(self.bounds)
        return (self.law.cdf(np.sort(x)) - low) / (high - low)

    def marginal(self) -> Marginal:
        """As one of jaxuq's."""
        law, (low, high) = as_marginal(self.law, self.family), self.bounds
        cut = low > law.support[0], high < law.support[1]
        ends = {"low": low if cut[0] else None, "high": high if cut[1] else None}
        return Truncated(law, **ends) if any(cut) else law


def maximum_likelihood(family: str, x: np.ndarray, bounds: tuple[float, float]) -> Fit | None:
    """The best law of a family, or None if it cannot hold these values."""
    from scipy import stats

    (name, kind), (low, high) = FAMILIES[family], bounds
    dist, closed = getattr(stats, name), np.isfinite(bounds).all()
    origin = low if np.isfinite(low) else 0.0
    if name == "uniform":
        # The unbiased bounds: those of maximum likelihood would put two values on them.
        margin = np.ptp(x) / (len(x) - 1)
        a, b = bounds if closed else (max(x.min() - margin, low), min(x.max() + margin, high))
        return Fit(family, dist(a, b - a), bounds, 0 if closed else 2)
    if kind != "free" and not (
        x.min() > origin and (kind == "positive" or (closed and x.max() < high))
    ):
        return None
    shift, scale, fixed = {
        "free": (x.mean(), x.std(), {}),
        "positive": (origin, x.mean() - origin, {"floc": 0}),
        "bounded": (low, high - low, {"floc": 0, "fscale": 1}),
    }[kind]
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        try:
            guess = {"loc": -0.3 * (name != "t"), "scale": 0.8} if name in _STARTS else {}
            found = np.array(
                dist.fit((x - shift) / scale, *_STARTS.get(name, ()), **guess, **fixed)
            )
        except (RuntimeError, ValueError):
            return None

        def fit_of(values: np.ndarray) -> Fit:
            law = dist(*values[:-2], loc=shift + scale * values[-2], scale=scale * values[-1])
            return Fit(family, law, bounds, len(values) - len(fixed))

        if np.diff(fit_of(found).law.cdf(bounds))[0] < 1 - 1e-9:
            found = _within_bounds(fit_of, found, x, kind == "free")
        fit = fit_of(found)
        # Past these shapes the likelihood has no maximum, or the law is the normal one.
        irregular = (name == "genextreme" and abs(found[0]) > 0.9) or (
            name == "t" and not 0.8 < found[0] < 300
        )
        return fit if np.isfinite(fit.log_likelihood(x)) and not irregular else None


def _within_bounds(fit_of: Any, start: np.ndarray, x: np.ndarray, moves: bool) -> np.ndarray:
    """The parameters of the truncated law."""
    free = np.r_[np.ones(len(start) - 2), moves, 1]

    def loss(step: np.ndarray) -> float:
        return -fit_of(start + free * step).log_likelihood(x)

    simplex = np.vstack([0 * start, 0.2 * np.eye(len(start))])
    options: Any = {"initial_simplex": simplex, "fatol": 1e-3, "xatol": 1e-2, "maxfev": 300}
    return start + free * minimize(loss, 0 * start, method="Nelder-Mead", **options).x


def anderson_darling(levels: np.ndarray) -> float:
    """The statistic of sorted CDF values, which weighs the tails most."""
    n, levels = len(levels), levels.clip(1e-16, 1 - 1e-16)
    return -n - np.mean((2 * np.arange(n) + 1) * (np.log(levels) + np.log1p(-levels[::-1])))


def kolmogorov_smirnov(levels: np.ndarray) -> float:
    """The largest gap between sorted CDF values and the sample's own."""
    n = len(levels)
    return np.abs(levels - (np.arange(n) + 0.5) / n).max() + 0.5 / n


def p_value(fit: Fit, x: np.ndarray, rng: np.random.Generator) -> float:
    """Of Anderson and Darling's test, by refitting samples of the fitted law, since tables hold
    only for known parameters. It stops early once the fit is plainly fine (Besag & Clifford
    1991)."""
    observed, worse = anderson_darling(fit.levels(x)), 0
    low, high = fit.law.cdf(fit.bounds)
    for trial in range(1, (_MOST_TRIALS if observed < _HOPELESS else 0) + 1):
        sample = fit.law.ppf(rng.uniform(low, high, min(len(x), _TRIAL_SIZE)))
        again = maximum_likelihood(fit.family, sample, fit.bounds) or fit
        if (worse := worse + (anderson_darling(again.levels(sample)) >= observed)) == _EXCEEDANCES:
            return worse / trial
    return (worse + 1) / (_MOST_TRIALS + 1)


def family_names(families: Any) -> list[str]:
    """Those of one family or several, as classes or by name."""
    names = []
    for family in families if isinstance(families, list | tuple) else [families]:
        name = str(getattr(family, "__name__", family)).casefold()
        found = [
            known for known in FAMILIES if name in (known.casefold(), known.split()[0].casefold())
        ]
        if not found:
            raise InvalidValueError(
                f'`marginals` cannot fit {family!r}. It takes "auto", "kernel", or some of '
                f"{', '.join(FAMILIES)}."
            )
        names += found
    return names
