import jax
import numpy as np
import pytest

import jaxuq as uq
from tests.helpers import close

INPUTS = uq.Inputs({"a": uq.Uniform(1, 2), "c": 1.0, "b": uq.Gamma(mean=2, std=0.5)})


def test_the_corrections_multiply_out_exactly():
    def cheap(x):
        return np.column_stack([1 + x[:, 0] ** 3 * x[:, 2] ** 2] * 3)

    def costly(x):
        low, a, b = cheap(x)[:, 0], x[:, 0], x[:, 2]
        return np.column_stack([3 * low - b, low * (a + 2 * b), a - b])

    many, few, fresh = (np.asarray(INPUTS.sample(n, method="lhs", key=n)) for n in (60, 9, 200))
    pce = uq.MultiFidelityPCE.fit(few, costly(few), INPUTS, low=(many, cheap(many)))
    assert pce.corrections[:2] == ("additive", "multiplicative")
    close(pce(fresh), costly(fresh), 1e-7, 1e-9)
    direct = uq.PCE.fit(fresh, costly(fresh), INPUTS, degree=7, solver=uq.OLS())
    close(pce.std, direct.std, 1e-7)
    close(pce.sobol_indices().total_order, direct.sobol_indices().total_order, 0, 1e-7)
    with pytest.raises(ValueError, match="changes sign"):
        low = many, cheap(many) - 10
        uq.MultiFidelityPCE.fit(few, costly(few), INPUTS, low=low, correction="multiplicative")
    with pytest.raises(ValueError, match="must match"):
        uq.MultiFidelityPCE.fit(few, costly(few)[:, 0], low=pce.low)


@pytest.mark.parametrize(
    ("both", "alone"), [(uq.MultiFidelityPCE, uq.PCE), (uq.MultiFidelityKriging, uq.Kriging)]
)
@pytest.mark.slow
def test_it_beats_the_high_fidelity_runs_alone_at_equal_cost(both, alone):
    """The borehole pair of Xiong, Qian & Wu (2013). Ten cheap runs cost as much as a costly one."""
    problem = uq.problems.borehole()

    def runs(n, key, cheap=False):
        x = np.asarray(problem.inputs.sample(n, method="lhs", key=key))
        rw, r, tu, hu, tl, hl, length, kw = x.T
        rest = 2 * length * tu / (rw**2 * kw) + np.log(r / rw) * (tu / tl + (1.5 if cheap else 1))
        return x, (5 if cheap else 2 * np.pi) * tu * (hu - hl) / rest

    fresh, ratios = runs(500, 99), []
    for key in range(3):
        mixed = both.fit(*runs(10, key), problem.inputs, low=runs(60, key + 10, cheap=True))
        single = alone.fit(*runs(16, key), problem.inputs)
        ratios.append(single.validation_error(*fresh) / mixed.validation_error(*fresh))
    print(both.__name__, ratios)
    assert np.median(ratios) > 3
    if both is uq.MultiFidelityKriging:
        low, high = mixed.predict(fresh[0]).interval
        assert np.mean((low < fresh[1]) & (fresh[1] < high)) > 0.85
        close(mixed.factor, 2 * np.pi / 5, 0.05)


def test_co_kriging_on_a_discontinuous_low_fidelity_model_refuses_a_wrong_derivative():
    x = np.linspace(-3, 3, 40)
    low = uq.EmbeddedPCE.fit(x, 0.1 * x + (x > 0))
    both = uq.MultiFidelityKriging.fit(x[::5], 2 * low(x[::5]) + 1e-6 * np.sin(x[::5]), low=low)
    close(both([[-2.0], [2.0]]), [-0.4, 2.4], 1e-4)
    with pytest.raises(uq.JaxUQError, match="jumps"):
        jax.grad(lambda m: uq.propagate(both, uq.Inputs([uq.Normal(m, 1)])).mean)(0.0)
