"""Calibration of a costly model, on expansions that follow the posterior."""

import math
import warnings
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._calibration.ensemble import Walkers
from jaxuq._calibration.likelihood import MOST_PATTERNS, Gaussian, error_pattern
from jaxuq._calibration.method import CalibrationMethod, Draws
from jaxuq._calibration.nuts import NUTS
from jaxuq._calibration.target import Density, Target, Term, likelihoods
from jaxuq._core import checks
from jaxuq._core.arrays import AnyArray, as_floats, as_points, bad_rows
from jaxuq._core.errors import InvalidValueError, JaxUQWarning
from jaxuq._core.keys import host_generator, subkey
from jaxuq._core.module import replace
from jaxuq._core.progress import progress_bar
from jaxuq._inputs.inputs import Inputs
from jaxuq._inputs.marginals.symmetric import Normal
from jaxuq._inputs.sequences import stream
from jaxuq._models.blackbox import BlackBox
from jaxuq._models.outcome import RunError, keeping
from jaxuq._models.pure import PureModel, map_model
from jaxuq._surrogates.pce.reduced import ReducedPCE

_WIDENING = 1.4
"""Runs are drawn this much wider than the posterior, to cover its tails."""

_WALKERS, _SWEEPS = 128, 40
_FINAL_PATTERNS = 4
"""Once its error is negligible, a rough correlation serves, and is far cheaper to sample with."""


class _Local(PureModel):
    """An expansion in whitened coordinates, as a model of normal space."""

    expansion: PureModel
    centre: AnyArray
    whitening: AnyArray
    logarithmic: bool = eqx.field(static=True)

    @property
    def block_size(self) -> int:
        return self.expansion.block_size

    def rows(self, x: Array) -> Array:
        y = self.expansion.rows((x - self.centre) @ self.whitening.T)
        return jnp.exp(y) if self.logarithmic else y


def _padded(fit: ReducedPCE) -> PureModel:
    """Its model with sizes rounded up, so that the rounds share their compiled kernels."""
    lean, scores = fit._lean(), fit.scores
    terms, rank = (
        max(1 << (scores.n_terms - 1).bit_length(), min(math.comb(len(fit.names) + 4, 4), 256)),
        min(fit._centre.size, 50),
    )
    coefficients = np.pad(
        scores.coefficients, ((0, rank - fit.n_components), (0, terms - scores.n_terms))
    )
    polynomial = replace(lean.scores, basis=scores.basis._padded(terms), coefficients=coefficients)
    return replace(
        lean,
        scores=polynomial,
        components=np.pad(lean.components, ((0, rank - fit.n_components), (0, 0))),
    )


def _simplified(term: Term) -> Term:
    size, root = term.error[0], term.error[1][:, :_FINAL_PATTERNS]
    return replace(
        term, error=(size, root / (np.linalg.norm(root, axis=1, keepdims=True) + 1e-300))
    )


class AdaptivePCE(CalibrationMethod):
    """Rounds of runs where the posterior is, and the default for a `BlackBox`.

    Each round fits a `ReducedPCE` to the runs near the posterior, and samples the posterior with
    that expansion's error in the likelihood. So the region narrows only as fast as the expansion
    has earned. The region is one ellipsoid in normal space: with distant peaks it stays wide, and
    the result says that the expansion is too rough.

    Args:
        method: For the final posterior. The default is `NUTS()`.
        n_per_round: The default is 20, or 10 for each random parameter.
        max_evaluations: The most new runs. The default is that of 16 rounds.
        tolerance: It stops when the expansion's error moves the log likelihood by less than this,
            and the posterior has stayed within the last region.
        runs: Existing runs `(x, y)` of a single model, such as `posterior.runs`. They join
            the fits, but every round still makes new ones.
        progress: Whether to show a bar. By default, only in a terminal or a notebook.
    """

    method: CalibrationMethod
    n_per_round: int | None
    max_evaluations: int | None
    tolerance: float
    runs: Any
    progress: bool | None = eqx.field(static=True)

    _name = "an adaptive PCE"

    def __init__(
        self,
        *,
        method: CalibrationMethod | None = None,
        n_per_round: int | None = None,
        max_evaluations: int | None = None,
        tolerance: float = 0.2,
        runs: Any = None,
        progress: bool | None = None,
    ) -> None:
        self.method = NUTS() if method is None else method
        checks.instance(self.method, "method", CalibrationMethod, "a method such as `uq.NUTS()`")
        if isinstance(method, AdaptivePCE) or (runs is not None and len(runs) != 2):
            raise InvalidValueError("`method` must be another method, and `runs` must be `(x, y)`.")
        self.n_per_round = (
            None if n_per_round is None else checks.count(n_per_round, "n_per_round", 8)
        )
        self.max_evaluations = (
            None if max_evaluations is None else checks.count(max_evaluations, "max_evaluations", 9)
        )
        self.tolerance = float(checks.positive(tolerance, "tolerance"))
        self.runs, self.progress = runs, progress

    def _explore(self, density: Density, key: AnyArray) -> Draws:
        return self.method._explore(density, key)

    def _learn(self, target: Target, first: dict[int, np.ndarray], key: AnyArray) -> "Rounds":
        from scipy.special import ndtri

        rounds, k, rng = Rounds(target, first, self.runs), target.k, host_generator(key)
        size = self.n_per_round or max(20, 10 * k)
        budget = len(rounds.u) - 1 + (self.max_evaluations or 16 * size)
        centre, root = np.zeros(k), np.eye(k)
        with (
            progress_bar(self.progress, desc="Adaptive PCE", unit=" runs") as bar,
            keeping(lambda: rounds.runs),
        ):
            while not rounds.settled and (n := min(size, budget - len(rounds.u))) > 0:
                z = ndtri(stream("lhs", k, n).points(subkey(key, len(rounds.u)), np.arange(n))).T
                rounds.add(centre + z @ root.T)
                bar.update(n)
                centre, root = rounds.refit(centre, root, size, self.tolerance, rng)
                bar.set_postfix_str(f"error in the log likelihood {rounds.error:.2g}")
        return rounds


def _shaped(y: Any, shape: tuple[int, ...]) -> np.ndarray:
    """A batch of outputs. If all its runs failed, it has not learnt their shape."""
    return (
        np.full((len(y), *shape), np.nan) if np.isnan(y).all() else np.reshape(y, (len(y), *shape))
    )


def _observed(term: Term, y: np.ndarray) -> np.ndarray:
    """Flattened outputs, with 1 for those that have no data and so may be anything."""
    return np.where(getattr(term.likelihood, "counts", 1) > 0, y.reshape(len(y), -1), 1.0)


class Rounds:
    """The runs so far, and the target on their expansions."""

    def __init__(self, true: Target, first: dict[int, np.ndarray], given: Any) -> None:
        self.true = self.target = true
        self.costly = list(first) or list(range(len(true.terms)))
        self.u, self.y = (
            np.zeros((0, true.k)),
            {i: np.zeros((0, *true.terms[i].shape)) for i in self.costly},
        )
        self.x, self.settled, self.error = np.zeros((0, len(true.prior))), False, np.inf
        self.has_holes = False
        self.add(np.zeros((1, true.k)), first)
        if given is not None:
            self._adopt(*given)

    def _adopt(self, x: Any, y: Any) -> None:
        prior, (i, *others) = self.true.prior, self.costly
        x = np.array(as_points(x, prior.names, "runs[0]")).reshape(-1, len(prior))
        u, y = (
            np.asarray(prior.to_normal(x))[:, prior.random_indices],
            np.array(as_floats(y, "runs[1]")),
        )
        if others or y.shape != (len(x), *self.true.terms[i].shape) or len(bad_rows(u)):
            raise InvalidValueError(
                "`runs` must be points inside the prior's range and the outputs of a single model, "
                f"of shape {(len(x), *self.true.terms[i].shape)}; got {y.shape}."
            )
        self.x, self.u, self.y[i] = (
            np.r_[self.x, x],
            np.r_[self.u, u],
            np.concatenate([self.y[i], y]),
        )

    @property
    def runs(self) -> tuple[np.ndarray, Any]:
        """The points, and the outputs of the one costly model; or of them all, side by side."""
        each = list(self.y.values())
        return self.x, each[0] if len(each) == 1 else np.hstack(
            [y.reshape(len(y), -1) for y in each]
        )

    def add(self, u: np.ndarray, known: dict[int, np.ndarray] | None = None) -> None:
        """Run the models at these points of normal space."""
        prior, made = self.true.prior, dict(known or {})
        x = np.asarray(prior.from_normal(u @ np.eye(len(prior))[prior.random_indices]))
        for i in set(self.costly) - set(made):
            model = self.true.terms[i].model
            if not isinstance(model, BlackBox):
                made[i] = np.asarray(map_model(model, x, ours=False))
                continue
            try:
                made[i] = model(x)
            except RunError as error:
                error.finished = made  # type: ignore[attr-defined]
                raise
        self.x, self.u = np.r_[self.x, x], np.r_[self.u, u]
        self.y = {i: np.concatenate([y, _shaped(made[i], y.shape[1:])]) for i, y in self.y.items()}

    def _fitted(
        self, i: int, near: np.ndarray, centre: np.ndarray, whitening: np.ndarray
    ) -> tuple[Term, np.ndarray]:
        """Term i on an expansion of the runs `near`, and its leave-one-out predictions of them."""
        term, y = self.true.terms[i], self.y[i][near].reshape(len(near), -1)
        logarithmic = isinstance(term.likelihood, Gaussian) and term.likelihood.logarithmic
        is_sound = (np.isfinite(y) & ((y > 0) | (not logarithmic))).all(axis=0)
        y = np.where(is_sound, y, 1.0)  # Only outputs without data can be unsound here.
        y = np.log(y) if logarithmic else y
        scale = np.where(y.std(axis=0) > 0, y.std(axis=0), 1.0)
        inputs = Inputs([Normal(0, 1)] * len(centre))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", JaxUQWarning)  # Its error enters the likelihood.
            fit = ReducedPCE.fit(
                (self.u[near] - centre) @ whitening.T,
                y / scale,
                inputs,
                degree=range(1, 5),
                q=1.0,
                max_interaction=3,
                tolerance=1e-8,
            )
        residuals, model = np.asarray(fit.loo_residuals) * scale, _padded(fit)
        model = replace(model, components=model.components * scale, centre=model.centre * scale)  # type: ignore[attr-defined]
        size, root = error_pattern(residuals)
        root = np.pad(root, ((0, 0), (0, min(len(root), MOST_PATTERNS) - root.shape[1])))
        local = _Local(model, centre, whitening, logarithmic)
        guesses = np.exp(y - residuals) if logarithmic else y - residuals
        return replace(
            term,
            model=local,
            error=(size, root),
            relative=logarithmic,
            in_normal_space=True,
            absorbed=None,
        ), guesses

    def _usable(self) -> np.ndarray:
        usable = np.ones(len(self.u), bool)
        for i, y in self.y.items():
            likelihood, y = self.true.terms[i].likelihood, _observed(self.true.terms[i], y)
            usable &= (
                np.isfinite(y) & ((y > 0) | (not getattr(likelihood, "logarithmic", False)))
            ).all(axis=1)
        if usable.sum() < 5:
            raise InvalidValueError(
                "Too few runs are finite, and positive if the noise is multiplicative."
            )
        return usable

    def refit(
        self,
        centre: np.ndarray,
        root: np.ndarray,
        least: int,
        tolerance: float,
        rng: np.random.Generator,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Fit in the region of this normal law, and give the next one."""
        from scipy.special import gammainccinv

        k, whitening, usable = len(centre), np.linalg.inv(root), self._usable()
        radius = np.sqrt(2 * gammainccinv(k / 2, 2e-3))
        distances = np.where(
            usable, np.linalg.norm((self.u - centre) @ whitening.T, axis=1), np.inf
        )
        near = np.argsort(distances)[: max(np.sum(distances < radius), min(least, usable.sum()))]
        fits = {i: self._fitted(i, near, centre, whitening) for i in self.costly}
        terms = tuple(fits[i][0] if i in fits else term for i, term in enumerate(self.true.terms))
        bare = replace(
            self.true,
            terms=tuple(
                replace(t, model=None) if i in fits else t for i, t in enumerate(self.true.terms)
            ),
        )

        def miss(noises: np.ndarray, rows: np.ndarray) -> float:
            """By how much the expansions' errors scatter the log likelihood at some runs."""
            u = np.c_[self.u[near], np.tile(noises, (len(near), 1))]
            true = likelihoods(
                bare, np.hstack([u, *(self.y[i][near].reshape(len(u), -1) for i in fits)])
            )
            guessed = likelihoods(bare, np.hstack([u, *(fits[i][1] for i in fits)]))
            return float(
                np.nan_to_num((true - guessed)[rows], nan=1e3, posinf=1e3, neginf=-1e3).std()
            )

        # A likelihood of the user's own cannot take in the error, so it is flattened to match.
        is_blind = not all(isinstance(terms[i].likelihood, Gaussian) for i in fits)
        heat = (
            max(miss(np.zeros(self.true.size - k), np.arange(len(near) // 2)), 1.0)
            if is_blind
            else 1.0
        )
        self.target = replace(
            self.true,
            terms=terms,
            region=(centre, whitening, np.asarray(radius)),
            heat=np.asarray(heat),
        )
        walkers, draws = Walkers(Density(self.target), max(_WALKERS, 8 * self.true.size), rng), []
        walkers.anneal()
        for _ in range(_SWEEPS):
            walkers.sweep(tune=True)
            draws.append(walkers.u.copy())
        u, noises = np.split(np.vstack(draws[_SWEEPS // 4 :]), [k], axis=1)
        mean, covariance = u.mean(axis=0), np.atleast_2d(np.cov(u.T))
        inner = np.argsort(
            (np.linalg.solve(covariance, (self.u[near] - mean).T).T * (self.u[near] - mean)).sum(
                axis=1
            )
        )
        self.error = miss(noises.mean(axis=0), inner[: max(len(near) // 3, 5)])
        at_edge = np.mean(np.linalg.norm((u - centre) @ whitening.T, axis=1) > radius)
        failed = self.u[~usable] - mean
        self.has_holes = bool(
            np.any((np.linalg.solve(covariance, failed.T).T * failed).sum(axis=1) < radius**2)
        )
        self.settled = self.error < tolerance and at_edge < 0.005 and heat == 1
        if self.settled:
            self.target = replace(
                self.target,
                terms=tuple(_simplified(t) if i in fits else t for i, t in enumerate(terms)),
            )
        # A posterior that presses on the edge wants to go further the same way.
        spread = _WIDENING**2 * covariance + min(4 * at_edge, 1) * np.outer(
            mean - centre, mean - centre
        )
        values, vectors = np.linalg.eigh(spread + 1e-4 * root @ root.T)
        return mean, vectors * np.sqrt(np.minimum(values, _WIDENING**2))
