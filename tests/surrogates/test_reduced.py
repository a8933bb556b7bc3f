"""A PCE of principal components against closed forms."""

import numpy as np
import pytest

import jaxuq as uq
from tests.helpers import check_transforms, close

INPUTS = uq.Inputs({"a": uq.Normal(1, 0.5), "b": uq.Uniform(-1, 1)})
T = np.linspace(0.1, 1, 120).reshape(60, 2)


def field(x):
    a, b = np.asarray(x).T[..., None, None]
    return 5 + a * T + b**2 * T**3 + (a - 1) * b * np.sin(T)


@pytest.mark.optimised
def test_moments_and_indices_of_each_output_and_overall():
    x = INPUTS.sample(30, method="lhs", key=0)
    model = uq.ReducedPCE.fit(x, field(x), INPUTS, tolerance=1e-12)
    parts = np.stack([0.25 * T**2, 4 / 45 * T**6, np.sin(T) ** 2 / 12], axis=-1)
    assert model.n_components == 3 and model.overall_loo_error < 1e-20 and "3" in repr(model)
    close(model.mean, 5 + T + T**3 / 3)
    close(model.variance, parts.sum(axis=-1), 1e-9)
    close(
        model.sobol_indices().first_order, parts[..., :2] / parts.sum(axis=-1, keepdims=True), 1e-7
    )
    shares = parts.sum(axis=(0, 1)) / parts.sum()
    close(model.sobol_indices(overall=True).total_order, shares[:2] + shares[2], 1e-9)
    check_transforms(lambda point: model(point)[7], [1.2, 0.3])


def test_what_is_left_out_counts_as_error():
    x, fresh = (INPUTS.sample(512 * n, method="sobol", key=n) for n in (1, 8))
    model = uq.ReducedPCE.fit(x, field(x), INPUTS, n_components=1)
    y = field(fresh)
    error = ((model(fresh) - y) ** 2).mean(axis=0).sum() / y.var(axis=0).sum()
    close([model.overall_loo_error, model.truncation_error], error, 0.25)
    with pytest.raises(ValueError, match="at most 120 components"):
        uq.ReducedPCE.fit(x, field(x), n_components=500)


def test_only_a_single_component_warns_of_its_extrapolation_error():
    inputs = uq.Inputs([uq.Normal(0, 1)])
    x = np.asarray(inputs.sample(60, method="lhs", key=0))
    y, options = np.c_[np.tanh(x), 1e-3 * x], {"degree": 11, "solver": uq.OLS()}
    with pytest.warns(uq.JaxUQWarning, match="swings widely"):
        uq.ReducedPCE.fit(x, y, inputs, n_components=1, **options)
    with pytest.warns(uq.JaxUQWarning, match="to one side") as warned:
        uq.ReducedPCE.fit(x, y, inputs, n_components=2, **options)
        uq.ReducedPCE.fit(x / 10 + 2, y, inputs, n_components=2, degree=1)
    assert len(warned) == 1
