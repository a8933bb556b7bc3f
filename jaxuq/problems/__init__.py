"""Reference problems, each a JAX model with the joint distribution of its inputs.

Every model is a pure function, which works under `jit`, `vmap` and `grad`.
"""

# A run store identifies a model by the name and bytecode of its function, so renaming one of these
# functions, or a variable in it, makes the stores of a `BlackBox` around it warn or refuse.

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
