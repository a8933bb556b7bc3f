"""The base class of calibration methods."""

import abc
import importlib
import warnings
from typing import ClassVar

from jaxuq._calibration.density import Draws, PosteriorDensity, check_draws
from jaxuq._calibration.posterior import Posterior
from jaxuq._calibration.summaries import summarise
from jaxuq._calibration.target import Problem
from jaxuq._core.keys import Key, subkey
from jaxuq._core.module import Module


class CalibrationMethod(Module):
    """The base class of the methods that `calibrate` takes.

    A subclass declares its settings as fields, and defines `sample`.

    Attributes:
        needs_gradients: A class attribute. If it is true, as by default, the method never runs a
            `BlackBox`: it is given the traceable surrogate of an `AdaptivePCE` instead. If it is
            false, it may be given a density that is not `traceable`, and each point costs a run.

    Examples:
        >>> class Rejection(uq.CalibrationMethod):
        ...     def sample(self, density, key):
        ...         rng = np.random.default_rng(np.asarray(key))
        ...         u = rng.normal(size=(20_000, density.dimension))
        ...         logs = density.log_likelihood(u)
        ...         u = u[np.log(rng.uniform(size=len(u))) < logs - logs.max()]
        ...         return uq.Draws(u[None], ess=len(u))
        >>> prior = uq.Inputs([uq.Normal(0, 1)])
        >>> print(uq.calibrate(jnp.sum, prior, 1.0, Rejection(), noise=1.0).mean.round(1))
        [0.5]
    """

    needs_gradients: ClassVar[bool] = True

    @abc.abstractmethod
    def sample(self, density: PosteriorDensity, key: Key) -> Draws:
        """Draw from the posterior. `calibrate` calls this, and checks and summarises the draws.

        Args:
            density: The posterior density in standard normal space.
            key: A JAX key, as two 32-bit words. It can also seed a NumPy generator.
        """

    @property
    def _title(self) -> str:
        """The method's name in the result."""
        return type(self).__name__

    def _calibrate(self, problem: Problem) -> Posterior:
        """The result of `calibrate`, with its warnings."""
        return self._posterior(problem)._warned()

    def _posterior(self, problem: Problem) -> Posterior:
        """Sample the problem's density as it stands, and summarise the draws."""
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "IProgress not found")  # NumPyro's bar is not used.
            importlib.import_module("numpyro")
        density = PosteriorDensity(problem.target)
        density.count(bool(problem.at_medians))
        check_draws(draws := self.sample(density, subkey(problem.key, 2)), density.dimension)
        return summarise(problem, density, draws, self._title)
