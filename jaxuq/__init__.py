"""Differentiable uncertainty quantification on JAX.

Importing jaxuq turns on float64, unless the environment sets `JAX_ENABLE_X64`.
"""

import os as _os

import jax as _jax

from jaxuq import functional, plot, problems
from jaxuq._archive.archive import load, save
from jaxuq._calibration.adaptive import AdaptivePCE
from jaxuq._calibration.calibrate import calibrate
from jaxuq._calibration.density import Draws, PosteriorDensity
from jaxuq._calibration.ensemble import Ensemble
from jaxuq._calibration.experiment import Experiment
from jaxuq._calibration.gaussian import MAP, Variational
from jaxuq._calibration.method import CalibrationMethod
from jaxuq._calibration.nuts import NUTS
from jaxuq._calibration.posterior import Posterior
from jaxuq._calibration.spectral import SpectralEmbedding, SpectralLikelihood
from jaxuq._core.errors import ConvergenceWarning, JaxUQError, JaxUQWarning
from jaxuq._core.result import Status
from jaxuq._core.sensitivity import Sensitivity
from jaxuq._core.version import __version__
from jaxuq._design.fronts.front import ParetoFront
from jaxuq._design.fronts.gradient import GradientFront
from jaxuq._design.fronts.nsga2 import NSGA2
from jaxuq._design.fronts.pareto import pareto
from jaxuq._design.fronts.reliable import reliable_pareto
from jaxuq._design.hierarchical.hierarchical_pce import HierarchicalPCE
from jaxuq._design.rbdo.augmented import AugmentedKriging
from jaxuq._design.rbdo.form_loops import PMA, RIA, SORA
from jaxuq._design.rbdo.optimum import OptimalDesign
from jaxuq._design.rbdo.problem import DesignMethod, RBDOProblem
from jaxuq._design.rbdo.rbdo import rbdo
from jaxuq._design.rbdo.sampled import QuantileSampling
from jaxuq._design.rbdo.stochastic import StochasticGradient
from jaxuq._dynamics.fragility import Fragility, fragility
from jaxuq._dynamics.ground_motion import GroundMotion, spectral_acceleration
from jaxuq._dynamics.narx.narx import PCNARX
from jaxuq._dynamics.narx.results import FreeRuns
from jaxuq._dynamics.warping.surrogates import FrequencyWarpedPCE, TimeWarpedPCE
from jaxuq._imprecise.boxes import FreePBox, ImpreciseInputs, PBox
from jaxuq._imprecise.failure import bound_failure_probability
from jaxuq._imprecise.result import Bounds
from jaxuq._imprecise.statistics import bound_cdf, bound_moments, bound_sobol_indices
from jaxuq._inputs.copulas.archimedean import ClaytonCopula, FrankCopula, GumbelCopula
from jaxuq._inputs.copulas.base import Copula
from jaxuq._inputs.copulas.blocks import BlockCopula
from jaxuq._inputs.copulas.gaussian import GaussianCopula
from jaxuq._inputs.copulas.student import StudentCopula
from jaxuq._inputs.copulas.vine import VineCopula
from jaxuq._inputs.fat_lhs import FatDesign, fat_lhs
from jaxuq._inputs.fields.field import RandomField
from jaxuq._inputs.inputs import FittedInputs, Inputs
from jaxuq._inputs.marginals.base import Marginal
from jaxuq._inputs.marginals.bounded import Beta, Triangular, Uniform
from jaxuq._inputs.marginals.discrete import Constant
from jaxuq._inputs.marginals.entropy import MaxEntropy
from jaxuq._inputs.marginals.extremes import GEV, Gumbel
from jaxuq._inputs.marginals.from_data import KernelDensity, Predictive
from jaxuq._inputs.marginals.positive import Exponential, Gamma, LogNormal, Rayleigh, Weibull
from jaxuq._inputs.marginals.symmetric import Laplace, Logistic, Normal, Student
from jaxuq._inputs.marginals.truncated import Truncated
from jaxuq._models.blackbox import BlackBox
from jaxuq._models.evaluate import evaluate
from jaxuq._models.external.command import Command
from jaxuq._models.external.readers import ReadJSON, ReadPattern, ReadTable
from jaxuq._models.external.um_bridge import UMBridge
from jaxuq._models.outcome import RunError
from jaxuq._models.protocol import Model
from jaxuq._models.store import RunStore
from jaxuq._numerics.kernels import Kernel, Matern, SquaredExponential
from jaxuq._propagation.method import PropagationMethod
from jaxuq._propagation.propagate import propagate
from jaxuq._propagation.quadrature import Quadrature
from jaxuq._propagation.statistics import OutputStatistics
from jaxuq._propagation.taylor import Taylor
from jaxuq._reliability.approximations.estimate import DesignPointEstimate
from jaxuq._reliability.approximations.form import FORM
from jaxuq._reliability.approximations.fosm import FOSM
from jaxuq._reliability.approximations.inverse import PerformanceMeasure, inverse_form
from jaxuq._reliability.approximations.sorm import SORM
from jaxuq._reliability.failure_probability import failure_probability
from jaxuq._reliability.learning.active_learning import ActiveLearning
from jaxuq._reliability.learning.estimate import LearningEstimate
from jaxuq._reliability.learning.learned import LearnedLimitState
from jaxuq._reliability.learning.learner import Learner
from jaxuq._reliability.learning.meta import MetaImportanceSampling
from jaxuq._reliability.learning.response_surface import ResponseSurfaceMethod
from jaxuq._reliability.limit_state import LimitState
from jaxuq._reliability.method import FailureProbability, ReliabilityMethod
from jaxuq._reliability.sampling.automatic import AutoSampling
from jaxuq._reliability.sampling.estimate import SamplingEstimate
from jaxuq._reliability.sampling.importance import ImportanceSampling
from jaxuq._reliability.sampling.lines import DirectionalSimulation, LineSampling
from jaxuq._reliability.sampling.monte_carlo import MonteCarlo
from jaxuq._reliability.sampling.subset import SubsetSimulation
from jaxuq._sensitivity.ancova import ANCOVA
from jaxuq._sensitivity.borgonovo import Borgonovo
from jaxuq._sensitivity.dependent import Kucherenko, Shapley
from jaxuq._sensitivity.derivatives import DGSM
from jaxuq._sensitivity.method import SensitivityMethod
from jaxuq._sensitivity.resolution import Resolution, resolution
from jaxuq._sensitivity.screening import Cotter, Morris
from jaxuq._sensitivity.sensitivity import sensitivity
from jaxuq._sensitivity.sobol import Sobol
from jaxuq._sensitivity.tables import Correlation, GivenData
from jaxuq._surrogates.compare import Comparison, compare
from jaxuq._surrogates.embedding import EmbeddedPCE
from jaxuq._surrogates.enrichment import Enrichment
from jaxuq._surrogates.kriging.bayesian import BayesianKriging
from jaxuq._surrogates.kriging.kriging import Kriging
from jaxuq._surrogates.kriging.pc_kriging import PCKriging
from jaxuq._surrogates.low_rank.low_rank import LowRank
from jaxuq._surrogates.mls.mls import MovingLeastSquares
from jaxuq._surrogates.multi_fidelity.kriging import MultiFidelityKriging
from jaxuq._surrogates.multi_fidelity.pce import MultiFidelityPCE
from jaxuq._surrogates.network import NeuralNetwork
from jaxuq._surrogates.pce.bayesian import BCS, CoefficientPosterior
from jaxuq._surrogates.pce.bootstrap_pce import BootstrapPCE
from jaxuq._surrogates.pce.lars import LARS
from jaxuq._surrogates.pce.lasso import LASSO
from jaxuq._surrogates.pce.on_grids import collocate, project
from jaxuq._surrogates.pce.pce import PCE
from jaxuq._surrogates.pce.pursuit import OMP, SubspacePursuit
from jaxuq._surrogates.pce.reduced import ReducedPCE
from jaxuq._surrogates.pce.resampling import Bootstrap
from jaxuq._surrogates.pce.solvers import OLS, SparseSolver
from jaxuq._surrogates.prediction import Prediction
from jaxuq._surrogates.reduction.drsm import DRSM
from jaxuq._surrogates.refine import Refinement, refine
from jaxuq._surrogates.response_surface import ResponseSurface
from jaxuq._surrogates.sobol_indices import SobolIndices
from jaxuq._surrogates.support_vectors import SVC, SVR
from jaxuq._surrogates.surrogate import Surrogate

if "JAX_ENABLE_X64" not in _os.environ:
    _jax.config.update("jax_enable_x64", True)

__all__ = [
    "ANCOVA",
    "BCS",
    "DGSM",
    "DRSM",
    "FORM",
    "FOSM",
    "GEV",
    "LARS",
    "LASSO",
    "MAP",
    "NSGA2",
    "NUTS",
    "OLS",
    "OMP",
    "PCE",
    "PCNARX",
    "PMA",
    "RIA",
    "SORA",
    "SORM",
    "SVC",
    "SVR",
    "ActiveLearning",
    "AdaptivePCE",
    "AugmentedKriging",
    "AutoSampling",
    "BayesianKriging",
    "Beta",
    "BlackBox",
    "BlockCopula",
    "Bootstrap",
    "BootstrapPCE",
    "Borgonovo",
    "Bounds",
    "CalibrationMethod",
    "ClaytonCopula",
    "CoefficientPosterior",
    "Command",
    "Comparison",
    "Constant",
    "ConvergenceWarning",
    "Copula",
    "Correlation",
    "Cotter",
    "DesignMethod",
    "DesignPointEstimate",
    "DirectionalSimulation",
    "Draws",
    "EmbeddedPCE",
    "Enrichment",
    "Ensemble",
    "Experiment",
    "Exponential",
    "FailureProbability",
    "FatDesign",
    "FittedInputs",
    "Fragility",
    "FrankCopula",
    "FreePBox",
    "FreeRuns",
    "FrequencyWarpedPCE",
    "Gamma",
    "GaussianCopula",
    "GivenData",
    "GradientFront",
    "GroundMotion",
    "Gumbel",
    "GumbelCopula",
    "HierarchicalPCE",
    "ImportanceSampling",
    "ImpreciseInputs",
    "Inputs",
    "JaxUQError",
    "JaxUQWarning",
    "Kernel",
    "KernelDensity",
    "Kriging",
    "Kucherenko",
    "Laplace",
    "LearnedLimitState",
    "Learner",
    "LearningEstimate",
    "LimitState",
    "LineSampling",
    "LogNormal",
    "Logistic",
    "LowRank",
    "Marginal",
    "Matern",
    "MaxEntropy",
    "MetaImportanceSampling",
    "Model",
    "MonteCarlo",
    "Morris",
    "MovingLeastSquares",
    "MultiFidelityKriging",
    "MultiFidelityPCE",
    "NeuralNetwork",
    "Normal",
    "OptimalDesign",
    "OutputStatistics",
    "PBox",
    "PCKriging",
    "ParetoFront",
    "PerformanceMeasure",
    "Posterior",
    "PosteriorDensity",
    "Prediction",
    "Predictive",
    "PropagationMethod",
    "Quadrature",
    "QuantileSampling",
    "RBDOProblem",
    "RandomField",
    "Rayleigh",
    "ReadJSON",
    "ReadPattern",
    "ReadTable",
    "ReducedPCE",
    "Refinement",
    "ReliabilityMethod",
    "Resolution",
    "ResponseSurface",
    "ResponseSurfaceMethod",
    "RunError",
    "RunStore",
    "SamplingEstimate",
    "Sensitivity",
    "SensitivityMethod",
    "Shapley",
    "Sobol",
    "SobolIndices",
    "SparseSolver",
    "SpectralEmbedding",
    "SpectralLikelihood",
    "SquaredExponential",
    "Status",
    "StochasticGradient",
    "Student",
    "StudentCopula",
    "SubsetSimulation",
    "SubspacePursuit",
    "Surrogate",
    "Taylor",
    "TimeWarpedPCE",
    "Triangular",
    "Truncated",
    "UMBridge",
    "Uniform",
    "Variational",
    "VineCopula",
    "Weibull",
    "__version__",
    "bound_cdf",
    "bound_failure_probability",
    "bound_moments",
    "bound_sobol_indices",
    "calibrate",
    "collocate",
    "compare",
    "evaluate",
    "failure_probability",
    "fat_lhs",
    "fragility",
    "functional",
    "inverse_form",
    "load",
    "pareto",
    "plot",
    "problems",
    "project",
    "propagate",
    "rbdo",
    "refine",
    "reliable_pareto",
    "resolution",
    "save",
    "sensitivity",
    "spectral_acceleration",
]
