"""A user's learning function, and a user's estimator inside active learning."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxuq as uq
from tests.helpers import close

INPUTS = uq.Inputs([uq.Normal(0, 1)] * 2)
PF = 1.0436e-3  # By quadrature of Φ(−3 − 0.1 u²).


def g(x):
    return 1e6 * (3 - x[..., 0] + 0.1 * x[..., 1] ** 2)


def straddle(mean, std):
    return 1.96 * std - jnp.abs(mean)


def learn(**options):
    return uq.failure_probability(uq.BlackBox(g), INPUTS, uq.ActiveLearning(**options))


def test_it_works_in_the_verb_and_saves_in_mid_study(tmp_path):
    result = learn(learning_function=straddle)
    assert result.converged
    close(result.pf, PF, 0.05)
    learner = uq.ActiveLearning(learning_function=straddle).start(INPUTS)
    uq.save(tmp_path / "learner.uq", learner.tell(learner.ask(), g(np.asarray(learner.ask()))))
    with pytest.raises(uq.JaxUQError, match="straddle"):
        uq.load(tmp_path / "learner.uq")
    resumed = uq.load(tmp_path / "learner.uq", custom=[straddle]).run(uq.BlackBox(g)).result()
    close(resumed.x, result.x, 0)


def first_choice(function):
    learner = uq.ActiveLearning(learning_function=function).start(INPUTS)
    learner = learner.tell(learner.ask(), np.tanh(g(np.asarray(learner.ask())) / 3e6) * 1e6)
    return learner, np.asarray(learner.ask())


def feasibility(mean, std):
    """Bichon's definition, by quadrature."""
    z = np.linspace(-2, 2, 4001)[:, None]
    return std * np.trapezoid((2 - abs(z)) * stats.norm.pdf(z - mean / std), z, axis=0)


@pytest.mark.parametrize(
    ("names", "function"),
    [(("U", "u"), lambda mean, std: -abs(mean) / std), (("EFF", "feasibility"), feasibility)],
)
def test_the_named_ones_are_the_textbook_formulas(names, function):
    for name in names:
        close(first_choice(name)[1], first_choice(function)[1], 0)


def test_the_highest_score_runs_next_and_sees_the_units_of_the_limit_state():
    seen = []
    learner, chosen = first_choice(lambda mean, std: seen.append(mean) or mean)
    with pytest.warns(uq.ConvergenceWarning, match="max_evaluations"):
        close(learner.result().surrogate(chosen[0]), seen[0].max(), 1e-6)


@pytest.mark.parametrize("function", [lambda mean, std: 1.0, lambda mean, std: np.nan * mean])
def test_wrong_scores_are_refused_and_no_run_is_lost(function):
    with pytest.raises(uq.JaxUQError, match="one score for each") as caught:
        learn(learning_function=function)
    assert len(caught.value.x) == 12


class Crude(uq.ReliabilityMethod):
    def estimate(self, limit_state, key):
        u = jax.random.normal(key, (10**6, limit_state.dimension))
        pf = jnp.mean(limit_state(u) <= 0, dtype=float)
        cv = jnp.sqrt((1 - pf) / (len(u) * pf))
        return uq.FailureProbability.from_pf(pf, cv=cv, n_evaluations=len(u), method="crude")


def test_a_users_method_makes_the_last_estimate():
    result = learn(estimator=Crude())
    assert result.converged and result.n_evaluations < 40
    assert result.interval[0] < PF < result.interval[1]
    close(result.pf * 10**6, round(float(result.pf) * 10**6))  # It is a count of failures.


class Doubled(uq.MonteCarlo):
    def estimate(self, limit_state, key):
        own = super().estimate(limit_state, key)
        return uq.FailureProbability.from_pf(2 * own.pf, cv=own.cv, n_evaluations=0, method="twice")


@pytest.mark.slow
def test_an_overridden_estimate_of_a_sampler_is_used():
    close(learn(estimator=Doubled(200_000)).pf, 2 * learn(estimator=uq.MonteCarlo(200_000)).pf)


def test_a_function_of_other_arguments_is_refused_before_any_run():
    with pytest.raises(uq.JaxUQError, match=r"must take `\(mean, std\)`"):
        uq.ActiveLearning(learning_function=lambda mean: mean)
