"""A user's sensitivity method, written with public names only."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxuq as uq
from tests.helpers import close

INPUTS = uq.Inputs({"a": uq.Normal(1, 1), "b": uq.Normal(2, 0.5)})
WEIGHTS = np.array([3.0, 8.0])
SHARES = [0.36, 0.64]


def linear(x):
    return x @ WEIGHTS


class Linearised(uq.SensitivityMethod):
    """Shares of the variance of the model's linearisation, averaged over n points."""

    n: int = 4

    def measure(self, model, inputs, key):
        x = inputs.sample(self.n, key=key)
        parts = ((model.jacobian(x) * inputs.std) ** 2).mean(axis=0)
        shares = parts / parts.sum(axis=-1, keepdims=True)
        runs, gradients = model.jacobian_cost(len(inputs))
        return uq.Sensitivity.from_measures(
            {"share": shares, "part": parts},
            inputs.names,
            n_evaluations=self.n * (1 + runs),
            n_gradients=self.n * gradients,
            intervals={"share": jnp.stack([shares - 0.01, shares + 0.01])},
            details={"variance": parts.sum(axis=-1)},
            method="Linearised shares",
        )


class Returning(uq.SensitivityMethod):
    result: object

    def measure(self, model, inputs, key):
        return self.result


def built(measures=None, **options):
    measures = {"share": SHARES} if measures is None else measures
    return uq.Sensitivity.from_measures(measures, INPUTS.names, n_evaluations=1, **options)


def test_it_takes_functions_black_boxes_and_surrogates():
    calls, x = [], np.asarray(INPUTS.sample(20, key=0))
    box = uq.BlackBox(lambda x: calls.append(x) or linear(x))
    pce = uq.PCE.fit(x, {"stress": linear(x)}, INPUTS, degree=1)
    results = [uq.sensitivity(model, INPUTS, Linearised()) for model in (linear, box, pce)]
    for result in results:
        close(np.ravel(result.share), SHARES, 1e-6)
        close(np.ravel(result.variance), [25], 1e-6)
        assert result.converged
    assert results[0].n_gradients == 4 and results[1].n_evaluations == len(calls) == 12
    assert results[2].output_names == ("stress",)


def test_a_pure_method_is_differentiable():
    def share(std):
        inputs = uq.Inputs([uq.Normal(1, std), uq.Normal(2, 0.5)])
        return uq.sensitivity(linear, inputs, Linearised()).share[0]

    close(jax.jit(jax.grad(share))(1.0), 18 * 16 / 25**2)


def test_it_can_call_a_built_in_method():
    class Wrapped(uq.SensitivityMethod):
        def measure(self, model, inputs, key):
            return uq.Sobol(256).measure(model, inputs, key)

    close(uq.sensitivity(linear, INPUTS, Wrapped()).total_order, SHARES, 0.02)


def test_it_and_its_result_print_plot_save_and_load(tmp_path):
    result = uq.sensitivity(linear, INPUTS, Linearised(3))
    assert "Linearised shares" in str(result) and "0.6400 ± 0.0100" in str(result)
    assert "n=3" in repr(Linearised(3))
    assert [bar.get_width() for bar in uq.plot.indices(result).patches] == pytest.approx(
        SHARES[::-1]
    )
    uq.save(tmp_path / "study.uq", (Linearised(3), result))
    method, loaded = uq.load(tmp_path / "study.uq", custom=[Linearised])
    assert method == Linearised(3) and str(loaded) == str(result)


def test_the_verb_warns_of_its_status_and_of_measures_that_are_not_finite():
    with pytest.warns(uq.ConvergenceWarning, match="budget ran out"):
        uq.sensitivity(linear, INPUTS, Returning(built(status=uq.Status.TARGET_MISSED)))
    with pytest.warns(uq.ConvergenceWarning, match="NaN or infinite"):
        assert not uq.sensitivity(lambda x: jnp.sqrt(-9 - x[0]), INPUTS, Linearised()).converged


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: uq.sensitivity(linear, INPUTS, Returning(SHARES)),
            r"Returning\.measure.*got list",
        ),
        (lambda: built(SHARES), "must be a dict"),
        (lambda: built({}), "share one shape"),
        (lambda: built({"share": np.ones(3)}), "then 2 for the `names`"),
        (lambda: built({"a": np.ones(2), "b": np.ones((3, 2))}), "share one shape"),
        (lambda: built(intervals={"share": np.ones(2)}), r"must have shape \(2, 2\)"),
        (lambda: built(intervals={"shares": np.ones((2, 2))}), "must be one of 'share'"),
        (lambda: built(status=True), "`uq.Status`"),
    ],
)
def test_a_malformed_result_is_refused(call, message):
    with pytest.raises(uq.JaxUQError, match=message):
        call()


class Covariance(uq.SensitivityMethod):
    def measure(self, model, inputs, key):
        y = model.values(x := inputs.sample(16, key=key))
        return built({"share": (y - y.mean()) @ x, "constant": np.ones(2)})


@pytest.mark.parametrize(
    "method",
    [Covariance(), uq.Correlation(16), uq.GivenData(16), uq.ANCOVA(16), uq.Cotter(), uq.DGSM(8)],
)
def test_the_derivative_in_the_place_of_a_step_is_refused(method):
    def measure(t):
        result = uq.sensitivity(lambda x: x[1] + (x[0] > t), INPUTS, method)
        return next(iter(result.measures.values()))[0]

    with pytest.raises(uq.JaxUQError, match="step function"):
        jax.grad(measure)(1.0)


def test_a_step_is_refused_even_if_the_points_carry_a_derivative():
    def share(t, model):
        return uq.sensitivity(model, uq.Inputs([uq.Normal(1, t)] * 2), Covariance()).share[0]

    with pytest.raises(uq.JaxUQError, match="step function"):
        jax.grad(jax.jit(lambda t: share(t, lambda x: 1.0 * (x[0] > 1))))(1.0)
    close(jax.grad(share)(1.0, linear), 2 * share(1.0, linear))
