"""Reference problems, each a JAX model with the law of its inputs."""

from jaxuq.problems._analytic import borehole, ishigami, strip_foundation
from jaxuq.problems._design import DesignProblem, cantilever, column, three_constraints, truss25
from jaxuq.problems._dynamic import (
    HarmonicProblem,
    TransientProblem,
    bouc_wen,
    mass_chain,
    oregonator,
    shear_frame,
)
from jaxuq.problems._frame import frame
from jaxuq.problems._limit_states import four_branch, oscillator
from jaxuq.problems._problem import Problem
from jaxuq.problems._springback import springback
from jaxuq.problems._trusses import truss23

__all__ = [
    "DesignProblem",
    "HarmonicProblem",
    "Problem",
    "TransientProblem",
    "borehole",
    "bouc_wen",
    "cantilever",
    "column",
    "four_branch",
    "frame",
    "ishigami",
    "mass_chain",
    "oregonator",
    "oscillator",
    "shear_frame",
    "springback",
    "strip_foundation",
    "three_constraints",
    "truss23",
    "truss25",
]
