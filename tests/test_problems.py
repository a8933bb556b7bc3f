import numpy as np
import pytest

import jaxuq as uq
from tests.helpers import close


@pytest.mark.optimised
def test_the_stiffness_solve_equals_virtual_work():
    problem = uq.problems.truss23()
    x = np.asarray(problem.inputs.sample(50, key=0))
    e1, e2, a1, a2, loads = *x.T[:4], x[:, 4:]
    chords = loads @ [36, 100, 140, 140, 100, 36] / (e1 * a1)
    diagonals = np.sqrt(2) * loads @ [2, 6, 10, 10, 6, 2] / (e2 * a2)
    close(uq.evaluate(problem.model, x), chords + diagonals, 1e-12)


def test_strip_foundation_moments():
    problem = uq.problems.strip_foundation()
    result = uq.propagate(problem.model, problem.inputs)
    close([result.mean, result.std], [3123.953, 1174.913], 2e-3)


def test_borehole_against_its_usual_form():
    problem = uq.problems.borehole()
    x = np.asarray(problem.inputs.sample(5, key=0))
    rw, r, tu, hu, tl, hl, length, kw = x.T
    log = np.log(r / rw)
    flow = 2 * np.pi * tu * (hu - hl) / (log * (1 + 2 * length * tu / (log * rw**2 * kw) + tu / tl))
    close(uq.evaluate(problem.model, x), flow)


def test_frame_at_its_tabulated_means():
    problem = uq.problems.frame()
    means = [
        float(getattr(marginal, "law", marginal).mean) for marginal in problem.inputs.marginals
    ]
    close(uq.evaluate(problem.model, [means]), [2.014279], 1e-6)
