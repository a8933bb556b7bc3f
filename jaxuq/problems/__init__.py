"""Reference problems, each a JAX model with the law of its inputs."""

from jaxuq.problems._analytic import borehole, ishigami, strip_foundation
from jaxuq.problems._frame import frame
from jaxuq.problems._limit_states import four_branch, oscillator
from jaxuq.problems._problem import Problem
from jaxuq.problems._trusses import truss23

__all__ = [
    "Problem",
    "borehole",
    "four_branch",
    "frame",
    "ishigami",
    "oscillator",
    "strip_foundation",
    "truss23",
]
