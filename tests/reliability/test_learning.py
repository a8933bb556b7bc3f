"""Active learning and meta-importance sampling."""

import functools
import types
import warnings

import jax
import numpy as np
import pytest

import jaxuq as uq
from tests.helpers import close
from tests.reliability.cases import standard, tail, truss_deflection

PLANE = standard(2)


def four_branch(x, k=6):
    across, along = x[..., 0] - x[..., 1], (x[..., 0] + x[..., 1]) / 2**0.5
    return np.minimum(3 + 0.1 * across**2 - abs(along), k / 2**0.5 - abs(across))


def curved(x):
    return 3 - x[..., 0] + 0.1 * x[..., 1] ** 2


def learn(g, method=None, inputs=PLANE, **options):
    """The result, after checking that it counts and keeps every call."""
    calls = []
    box = uq.BlackBox(lambda x: calls.append(x) or g(x))
    result = uq.failure_probability(box, inputs, method, **options)
    given = len(method.runs[0]) if getattr(method, "runs", None) else 0
    assert result.n_evaluations == given + len(calls)
    close(result.x[given:], np.reshape(calls, (-1, len(inputs))))
    return result


@pytest.fixture(scope="module")
def learnt():
    return learn(four_branch)


@pytest.mark.optimised
def test_a_black_box_is_learnt_by_default(learnt):
    assert learnt.converged and learnt.n_evaluations <= 75
    assert learnt.interval[0] < learnt.bounds[0] < 4.457e-3 * 1.02
    assert learnt.interval[1] > learnt.bounds[1] > 4.457e-3 * 0.98
    history = learnt.history
    close(history["n_evaluations"], np.arange(12, learnt.n_evaluations + 1))
    close(
        [history[k][-1] for k in ("low", "pf", "high")],
        [learnt.bounds[0], learnt.pf, learnt.bounds[1]],
    )
    close(learnt.surrogate(learnt.x), learnt.y, 0, 1e-4)
    assert "bounds" in repr(learnt)


def test_existing_runs_are_not_made_again(learnt):
    result = learn(four_branch, uq.ActiveLearning(runs=learnt.runs))
    assert result.converged and result.n_evaluations < learnt.n_evaluations + 20
    bulk = np.asarray(PLANE.sample(20, method="lhs", key=0))
    first = uq.ActiveLearning(runs=(bulk, four_branch(bulk))).start(PLANE).ask()
    assert 5 < len(first) < 12 and np.linalg.norm(first, axis=1).min() > 1


def test_ask_and_tell_in_batches_survives_saving(tmp_path):
    learner = uq.ActiveLearning(batch_size=4, learning_function="feasibility").start(PLANE)
    with pytest.raises(uq.JaxUQError, match="12 runs of the first design"):
        learner.result()
    first = np.asarray(learner.ask())
    learner = learner.tell(first[0], curved(first[0]))
    close(learner.ask(), first[1:])
    while not learner.done:
        uq.save(tmp_path / "learner.uq", learner)
        learner = uq.load(tmp_path / "learner.uq")
        x = np.asarray(learner.ask())
        assert len(np.unique(x, axis=0)) == len(x) in (11, 4)
        learner = learner.tell(x, curved(x))
    close(learner.result().pf, 1.0436e-3, 0.05)
    assert "rough pf" in repr(learner)


def test_a_spent_budget_is_not_convergence(capsys):
    with pytest.warns(uq.ConvergenceWarning, match="max_evaluations"):
        result = learn(four_branch, uq.ActiveLearning(max_evaluations=20, progress=True))
    assert result.n_evaluations == 20 and result.interval[1] > 2 * result.interval[0]
    assert "20 runs" in capsys.readouterr().err


def test_a_failed_run_loses_nothing_and_is_never_safe():
    def g(x):
        if abs(curved(x)) < 0.02:
            raise RuntimeError("diverged")
        return curved(x)

    with pytest.raises(uq.RunError) as caught:
        uq.failure_probability(uq.BlackBox(g), PLANE)
    error = caught.value
    assert len(error.x) > 12 and list(error.failures) == [len(error.x) - 1]
    close(error.y[:-1], curved(error.x[:-1]))
    with pytest.warns(uq.ConvergenceWarning, match="NaN"):
        result = learn(curved, uq.ActiveLearning(runs=(error.x, error.y), max_evaluations=3))
    assert result.surrogate(error.x[-1]) < 0


@pytest.mark.slow
def test_no_failure_in_the_population_is_not_convergence():
    with pytest.warns(uq.ConvergenceWarning, match="No failure"):
        result = learn(lambda x: 5 - x[0], uq.ActiveLearning(estimator=uq.MonteCarlo(10_000)))
    assert not result.converged and result.interval[1] > tail(5)
    close(learn(lambda x: 5 - x[0]).pf, tail(5), 0.05)


def foreign(x, y, inputs):
    return types.SimpleNamespace(predict=uq.Kriging.fit(x, y).predict)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"surrogate": uq.PCKriging},
        {"surrogate": uq.BootstrapPCE},
        {"surrogate": foreign, "estimator": uq.MonteCarlo(100_000, method="sobol")},
        {"estimator": uq.ImportanceSampling()},
        {"estimator": uq.DirectionalSimulation(2000)},
    ],
    ids=["pc-kriging", "bootstrap", "foreign", "importance", "directions"],
)
def test_any_surrogate_with_any_estimator(options):
    result = learn(curved, uq.ActiveLearning(**options))
    assert result.converged and result.n_evaluations < 40
    assert result.interval[0] * 0.98 < 1.0436e-3 < result.interval[1] * 1.02


@pytest.mark.slow
def test_a_system_of_bounded_constant_and_skewed_inputs_and_its_derivative():
    def make(high):
        return uq.Inputs(
            {
                "a": uq.Uniform(0, high),
                "c": 2.0,
                "b": uq.LogNormal.from_parameters(log_mean=0, log_std=1),
            }
        )

    def g(x):
        return np.array([1e6 * (x[0] - 0.05), x[1] - np.log(x[2])])

    result = learn(g, inputs=make(1.0), system="parallel")
    close(result.pf, 0.05 * tail(2), 0.05)
    method = uq.MonteCarlo(10**6)
    slope = jax.grad(
        lambda h: uq.failure_probability(result.surrogate, make(h), method, system="parallel").pf
    )
    close(slope(1.0), -0.05 * tail(2), 0.2)


def oscillator(mean, std):
    problem = uq.problems.oscillator(force_mean=mean, force_std=std)
    return jax.jit(problem.model), problem.inputs


REFERENCES = {
    "four branches, k = 6": (four_branch, PLANE, 4.457e-3, 0.03, 65),
    "four branches, k = 7": (functools.partial(four_branch, k=7), PLANE, 2.223e-3, 0.03, 65),
    "oscillator": (*oscillator(0.6, 0.1), 9.12e-6, 0.05, 60),
    "oscillator, rarest": (*oscillator(0.45, 0.075), 1.512e-8, 0.05, 100),
    "truss": (
        lambda x: 0.14 - truss_deflection(x),
        uq.problems.truss23().inputs,
        3.334e-5,
        0.05,
        100,
    ),
}


@pytest.mark.validation
@pytest.mark.parametrize("name", REFERENCES)
def test_reference_problems_over_ten_seeds(name):
    g, inputs, truth, tolerance, most = REFERENCES[name]
    results = [learn(g, inputs=inputs, key=key) for key in range(10)]
    errors, runs = np.transpose([(abs(r.pf / truth - 1), r.n_evaluations) for r in results])
    print(f"error: median {np.median(errors):.3f}, worst {errors.max():.3f}; runs {np.sort(runs)}")
    assert np.median(errors) <= tolerance and np.median(runs) <= most
    assert errors.max() < 0.09  # The least branch holds a tenth of Pf.


@pytest.mark.slow
def test_meta_importance_sampling_of_four_branches():
    result = learn(functools.partial(four_branch, k=7), uq.MetaImportanceSampling())
    assert result.converged and result.cv < 0.05 and result.n_evaluations <= 240
    assert abs(result.pf / 2.223e-3 - 1) < 4 * result.cv
    method = uq.MetaImportanceSampling(50, target_cv=0.03, max_evaluations=1000)
    assert 0.025 < learn(curved, method).cv <= 0.03


@pytest.mark.validation
@pytest.mark.parametrize("training", [40, 8])
def test_meta_importance_sampling_is_unbiased_even_with_a_poor_surrogate(training):
    method = uq.MetaImportanceSampling(learning=uq.ActiveLearning(max_evaluations=training))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", uq.ConvergenceWarning)
        results = [learn(functools.partial(four_branch, k=7), method, key=key) for key in range(20)]
    ratios = np.array([r.pf for r in results]) / 2.223e-3
    covered = np.mean([r.interval[0] < 2.223e-3 < r.interval[1] for r in results])
    cvs = np.array([r.cv for r in results])
    print(f"mean {ratios.mean():.3f} ± {ratios.std() / 20**0.5:.3f}, coverage {covered:.2f}")
    print(f"cv: median {np.median(cvs):.3f}, worst {cvs.max():.3f}")
    assert abs(ratios.mean() - 1) < 3 * ratios.std() / 20**0.5
    assert training < 40 or np.median(cvs) < 0.05


def test_a_bootstrap_pce_covers_fresh_runs():
    problem = uq.problems.borehole()
    x, fresh = (problem.inputs.sample(n, method="lhs", key=n) for n in (100, 2000))
    model = uq.BootstrapPCE.fit(x, uq.evaluate(problem.model, x), problem.inputs)
    low, high = model.predict(fresh).interval
    truth = uq.evaluate(problem.model, fresh)
    close(model(fresh), model.pce(fresh))
    assert 0.85 < np.mean((low < truth) & (truth < high)) < 0.999


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: uq.ActiveLearning(surrogate=uq.PCE), "BootstrapPCE"),
        (lambda: uq.ActiveLearning(estimator=uq.FORM()), "sampling method"),
        (lambda: uq.ActiveLearning(runs=[[0, 0]]), "pair"),
        (lambda: uq.ActiveLearning(max_evaluations=2).start(PLANE), "at least 4"),
        (lambda: uq.ActiveLearning().start(PLANE).tell(np.zeros((3, 2)), [1, 2]), r"shape \(3,\)"),
        (
            lambda: uq.ActiveLearning().start(uq.Inputs([uq.Uniform(0, 1)] * 2)).tell([0.5, 2], 1),
            "outside",
        ),
        (lambda: uq.MetaImportanceSampling(target_cv=0.1), "budget"),
        (
            lambda: jax.grad(
                lambda t: uq.failure_probability(lambda u: t - u[0], PLANE, uq.ActiveLearning()).pf
            )(3.0),
            "result.surrogate",
        ),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(uq.JaxUQError, match=message):
        call()
