"""Propagation methods written with public names only."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxuq as uq
from tests.helpers import check_export, close

INPUTS = uq.Inputs([uq.Normal(1, 3), uq.Normal(2, 2)])


def linear(x):
    """The outputs have the means 5 and 2, and the standard deviations 5 and 2."""
    return jnp.stack([x[0] + 2 * x[1], x[1]])


class SigmaPoints(uq.PropagationMethod):
    """The unscented transform, which is exact for a linear model of normal inputs."""

    def propagate(self, model, inputs, key):
        d = len(inputs)
        y = model.values(inputs.from_normal(d**0.5 * np.vstack([np.eye(d), -np.eye(d)])))
        return uq.OutputStatistics.from_moments(
            y.mean(axis=0), y.std(axis=0), method="sigma points", n_evaluations=2 * d
        )


class Sample(uq.PropagationMethod):
    n: int

    def propagate(self, model, inputs, key):
        y = model.values(inputs.sample(self.n, key=key))
        mean, std = y.mean(axis=0), y.std(axis=0, ddof=1)
        return uq.OutputStatistics.from_moments(
            mean, std, mean_error=std / self.n**0.5, samples=y, method="mine", n_evaluations=self.n
        )


@pytest.mark.parametrize("kind", ["function", "surrogate", "black box"])
def test_a_method_works_on_every_kind_of_model(kind):
    model = uq.BlackBox(linear) if kind == "black box" else linear
    if kind == "surrogate":
        x = INPUTS.sample(20, key=0)
        model = uq.PCE.fit(x, uq.evaluate(linear, x), INPUTS, degree=1)
    result = uq.propagate(model, INPUTS, SigmaPoints())
    close([result.mean, result.std], [[5, 2], [5, 2]])
    assert result.converged and result.n_evaluations == 4 and np.isnan(result.interval).all()
    with pytest.raises(uq.JaxUQError, match="moments only"):
        result.quantile(0.5)


def test_samples_give_what_monte_carlo_gives():
    ours, theirs = (uq.propagate(linear, INPUTS, m(4000), key=3) for m in (Sample, uq.MonteCarlo))
    close([ours.mean, ours.std, ours.mean_error], [theirs.mean, theirs.std, theirs.mean_error])
    close(ours.interval, theirs.interval, 1e-4)  # Normal and Student quantiles differ this much.
    close(ours.quantile(0.9), theirs.quantile(0.9))


def test_a_pure_method_works_under_jit_vmap_and_grad():
    def std(t):
        return uq.propagate(linear, uq.Inputs([uq.Normal(1, t), INPUTS[1]]), SigmaPoints()).std[0]

    t = np.array([3.0, 4.0])
    close(jax.jit(jax.vmap(jax.value_and_grad(std)))(t), [np.hypot(t, 4), t / np.hypot(t, 4)])
    close(jax.grad(std)(3.0), 0.6)
    check_export(std, 3.0)


def test_the_derivative_of_an_indicator_is_refused():
    with pytest.raises(uq.JaxUQError, match="step function"):
        jax.grad(lambda t: uq.propagate(lambda x: x[0] > t, INPUTS, Sample(100)).mean)(0.5)


def test_nan_is_never_a_result():
    with pytest.warns(uq.ConvergenceWarning, match="NaN or infinite"):
        assert not uq.propagate(lambda x: jnp.log(x[0]), INPUTS, SigmaPoints()).converged


def test_a_method_may_hand_over_to_a_built_in_one():
    class Linearised(uq.PropagationMethod):
        def propagate(self, model, inputs, key):
            return uq.Taylor().propagate(model, inputs, 5)

    close(uq.propagate(linear, INPUTS, Linearised()).std, [5, 2])


def test_a_method_and_its_result_print_save_and_load(tmp_path):
    result = uq.propagate(linear, INPUTS, Sample(50))
    assert "Output statistics by mine" in repr(result) and "n=50" in repr(Sample(50))
    assert "by sigma points" in repr(uq.propagate(linear, INPUTS, SigmaPoints()))
    uq.save(tmp_path / "study.uq", [Sample(50), result])
    method, loaded = uq.load(tmp_path / "study.uq", custom=[Sample])
    assert repr(loaded) == repr(result)
    close(uq.propagate(linear, INPUTS, method).samples, loaded.samples, 0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"std": 1.0}, r"`std` must have shape \(2,\)"),
        ({"mean_error": [-1, 1]}, "`mean_error` must lie"),
        ({"samples": np.zeros((2, 9))}, "`samples` must have shape"),
        ({"status": "fine"}, "must be a `uq.Status`"),
    ],
)
def test_a_wrong_result_is_refused(options, message):
    valid = {"mean": [0, 0], "std": [1, 1], "method": "mine", "n_evaluations": 1}
    with pytest.raises(uq.JaxUQError, match=message):
        uq.OutputStatistics.from_moments(**valid | options)


def test_bare_numbers_are_no_result():
    class Bare(uq.PropagationMethod):
        def propagate(self, model, inputs, key):
            return 0.0, 1.0

    with pytest.raises(uq.JaxUQError, match=r"Bare\.propagate.*from_moments"):
        uq.propagate(linear, INPUTS, Bare())
