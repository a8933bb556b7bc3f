"""Names decide, wherever the user gives them: nothing labelled is taken by position."""

import sys

import numpy as np
import pandas as pd
import pytest

import jaxuq as uq
from tests.helpers import close

INPUTS = uq.Inputs({"a": uq.Uniform(0, 5), "b": uq.Uniform(0, 5)})
BOUNDS = {"w": (1, 2), "t": (3, 4)}


@pytest.fixture(scope="module")
def table():
    designs = pd.DataFrame(
        np.random.default_rng(0).uniform([1, 3], [2, 4], (40, 2)), columns=["w", "t"]
    )
    x = np.asarray(INPUTS.sample(40, method="lhs", key=0))
    return designs, x, pd.DataFrame({"u": designs.w + x[:, 0], "v": 10 * designs.t + x[:, 1]})


@pytest.fixture(scope="module")
def h(table):
    return uq.HierarchicalPCE.fit(
        *table, INPUTS, pd.DataFrame(BOUNDS), degree=1, interpolation="pce"
    )


def test_bounds_in_a_frame_of_either_layout(h, table):
    rows = pd.DataFrame(BOUNDS, index=["low", "high"]).T
    other = uq.HierarchicalPCE.fit(*table, INPUTS, rows, degree=1, interpolation="pce")
    for one in (h, other):
        assert one.design_names == ("w", "t")
        close(one.bounds, [[1, 2], [3, 4]])


def test_a_hierarchical_expansion_knows_its_outputs_and_design(h, table):
    designs, x, y = table
    assert (
        h.output_names == ("u", "v") and h.validation_error(designs, x, y[["v", "u"]]).max() < 1e-20
    )
    close(uq.evaluate(h, [[1, 2]], design=pd.Series({"t": 3.5, "w": 1.5})), [[2.5, 37]])
    with pytest.raises(ValueError, match="design variables 'w', 't', in that order"):
        uq.rbdo(np.sum, h, INPUTS, {"t": (3, 4), "w": (1, 2)})


def test_a_command_knows_its_design_and_outputs(tmp_path):
    script = "print('u', {{w}} + {{a}}, 'v', 10 * {{t}} + {{b}})"
    read = {name: uq.ReadPattern(name + r" (\S+)") for name in "uv"}
    model = uq.Command(
        [sys.executable, "-S", "-c", script],
        INPUTS,
        design=["w", "t"],
        read=read,
        directory=tmp_path,
    )
    close(model(pd.Series({"t": 3.5, "w": 1.5}), pd.Series({"b": 2, "a": 1})), [2.5, 37])
    close(uq.Experiment(model, pd.DataFrame({"v": [2], "u": [1]}), noise=1).data, [[1, 2]])
    with pytest.raises(ValueError, match="in that order, but `bounds` has 't', 'w'"):
        uq.HierarchicalPCE.build(model, INPUTS, {"t": (3, 4), "w": (1, 2)})


def test_measurements_and_their_noise(table):
    pce = uq.PCE.fit(table[1], pd.DataFrame(table[1], columns=["u", "v"]), INPUTS, degree=1)
    data = pd.Series({"v": 3.0, "u": 2.0})
    covariance = pd.DataFrame(np.diag([1e-4, 1e-2]), ["v", "u"], ["v", "u"])
    for noise in (pd.Series({"v": 0.01, "u": 0.1}), covariance):
        found = uq.calibrate(pce, INPUTS, data, uq.MAP(), noise=noise)
        close(found.mode, [2, 3], 1e-6)
        close(found.std, [0.1, 0.01], 0.1)
    with pytest.raises(ValueError, match="`noise` is labelled 'v', 'w'"):
        uq.Experiment(pce, data, noise={"v": 1, "w": 1})
    assert uq.Experiment(lambda x: x, data, noise={"u": 1, "v": 2}).noise == [2, 1]
    one = uq.PCE.fit(table[1], pd.Series(table[1][:, 0], name="u"), INPUTS, degree=1)
    close(uq.Experiment(one, pd.Series({"first": 1, "second": 2}), noise=1).data, [1, 2])


def test_a_solvers_own_attributes_are_not_taken_for_names():
    class Solver:
        design, names, outputs = np.ones(3), np.arange(2), 2

        def __call__(self, *arrays):
            return sum(a.sum() for a in arrays)

    box = uq.BlackBox(Solver())
    assert box([1, 2], {"a": 3, "b": 4}) == 10
    close(uq.Experiment(box, {"u": 1}, noise=1).data, [1])
