"""Design with runs that are made elsewhere: ask and tell, saving in mid-study, and batches."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxuq as uq
from tests.design.test_fronts import LOADS, both_random, margin
from tests.helpers import close

BOUNDS = {"d": (5, 15)}
SIZES = {"n_designs": 12, "n_samples": 12}


def cost(design):
    return design[0] ** 2


def resistance(design):
    return uq.Inputs({"R": uq.Normal(design[0], 1), "S": uq.Normal(5, 1)})


def g(design, x):
    return np.sqrt(x[0]) - np.sqrt(x[1])


def outputs(model, points):
    return np.array([model(point[:1], point[1:]) for point in np.asarray(points)])


def reloaded(value, folder, *custom):
    uq.save(folder / "study.uq", value)
    return uq.load(folder / "study.uq", custom=custom)


@pytest.mark.slow
def test_a_kriging_study_that_is_saved_at_every_step_gives_the_verbs_result(tmp_path):
    whole = uq.rbdo(cost, uq.BlackBox(g), resistance, BOUNDS, key=3)
    close(whole.design, [5 + 3 * 2**0.5], 2e-3)
    study = uq.AugmentedKriging().start(cost, resistance, BOUNDS, key=3)
    with pytest.raises(uq.JaxUQError, match="no estimate yet"):
        study.result()
    halfway = None
    while not study.done:
        points = study.ask()[:4]
        study = reloaded(study.tell(points, outputs(g, points)), tmp_path, cost, resistance)
        halfway = study if study.n_evaluations == 10 else halfway
    for result in (study.result(), halfway.run(uq.BlackBox(g)).result()):
        for name in ("design", "beta", "sampled_beta", "n_evaluations"):
            close(getattr(result, name), getattr(whole, name), 1e-12)
        close(np.column_stack(result.runs), np.column_stack(whole.runs), 1e-12)
    with pytest.warns(uq.ConvergenceWarning, match="still unsure"):
        assert halfway.result().status == uq.Status.STILL_LEARNING


@pytest.mark.slow
def test_kriging_runs_in_batches():
    problem, sizes = uq.problems.column(), {}
    for size in (None, 4):
        method = uq.AugmentedKriging(batch_size=size)
        study = method.start(
            problem.cost,
            problem.inputs,
            problem.bounds,
            beta=problem.beta,
            constraints=problem.constraints,
            check=False,
        )
        sizes[size] = []
        while not study.done:
            points = np.asarray(study.ask())
            sizes[size].append(len(np.unique(points, axis=0)))
            study = study.tell(points, [problem.g(point[:2], point[2:]) for point in points])
        close(study.result().cost, 56859.59, 5e-3)
    assert sizes[None][1] == 1 and 1 < sizes[4][1] <= 4 and len(sizes[4]) < len(sizes[None])


def test_a_failed_run_leaves_the_earlier_ones_on_the_error():
    calls = []

    def failing(design, x):
        calls.append(x)
        return np.nan if len(calls) == 11 else g(design, x)

    with pytest.raises(uq.RunError, match="NaN") as caught:
        uq.rbdo(cost, uq.BlackBox(failing), resistance, BOUNDS)
    assert caught.value.designs.shape == (11, 1) and list(caught.value.failures) == [10]
    assert caught.value.enrichment.n_evaluations == 10


@pytest.mark.slow
@pytest.mark.parametrize("external", [True, False], ids=["both", "only g"])
def test_a_front_study_that_is_saved_at_every_step_gives_the_verbs_result(
    external, tmp_path, capsys
):
    options = {"n_points": 5, "surrogate": SIZES if external else None}
    models = uq.BlackBox(both_random) if external else both_random, uq.BlackBox(margin)
    whole = uq.reliable_pareto(*models, LOADS, [(0.5, 3)], progress=True, **options)
    assert "Reliable Pareto front" in capsys.readouterr().err
    own = "external" if external else both_random
    study = uq.GradientFront().start(own, "external", LOADS, [(0.5, 3)], **options)
    states = []
    while not study.done:
        model = {"objectives": both_random, "g": margin}[study.asks_for]
        for part in np.array_split(study.ask(), 2):
            study = study.tell(part, outputs(model, part))
        states.append(study := reloaded(study, tmp_path, both_random))
    assert len(states) >= (4 if external else 2) and "done" in repr(study)
    for front in (study.result(), states[0].run(models).result()):
        assert front.converged and front.n_evaluations == whole.n_evaluations
        for name in ("designs", "objectives", "safety"):
            close(getattr(front, name), getattr(whole, name), 1e-12)
    with pytest.warns(uq.ConvergenceWarning, match="independent check"):
        assert len(states[int(external)].result()) == 0


def test_a_front_study_takes_rounded_points_in_any_order_and_no_others():
    study = uq.GradientFront().start("external", None, LOADS, [(0.5, 3)], surrogate=SIZES)
    points = np.asarray(study.ask())
    told = study.tell(points[:0:-1].round(6), outputs(both_random, points[:0:-1]))
    close(told.ask(), points[:1], 0)
    close(np.column_stack(told.runs[:2]), points[:0:-1], 0)
    for wrong in (points[:1] + 0.01, points[1:2], points[[0, 0]]):
        with pytest.raises(uq.JaxUQError, match="not a point that `ask` is waiting for"):
            told.tell(wrong, outputs(both_random, wrong))
    with pytest.raises(uq.JaxUQError, match=r"runs 0 .* NaN or infinite"):
        study.tell(points[0], [np.nan, 1.0])


@pytest.mark.slow
def test_the_objectives_expansion_survives_a_failure_of_g():
    failing = uq.BlackBox(lambda d, x: np.nan if d[0] == 3 else 1.0)
    with pytest.raises(uq.RunError, match="NaN") as caught:
        uq.reliable_pareto(uq.BlackBox(both_random), failing, LOADS, [(0.5, 3)], surrogate=SIZES)
    (expansion,) = caught.value.surrogates
    close(expansion.mean(jnp.array([3.0])), [3, 1 / 3], 1e-6)
    assert len(caught.value.y) == 144 and len(caught.value.failures) == 12


def test_the_error_holds_the_runs_of_the_failing_model_alone():
    failing = uq.BlackBox(lambda d, x: np.array([np.nan if d[0] == 3 else 100.0, 100.0]))
    with pytest.raises(uq.RunError, match="NaN") as caught:
        uq.reliable_pareto(uq.BlackBox(both_random), failing, LOADS, [(0.5, 3)], surrogate=SIZES)
    assert len(caught.value.y) == 144 and np.nanmin(caught.value.y) == 100


def test_runs_elsewhere_do_not_replace_the_planned_ones():
    study = uq.AugmentedKriging().start(cost, resistance, BOUNDS)
    far = np.asarray(study.ask()) + np.array([0, 30, 30])
    close(study.tell(far, outputs(g, far)).ask(), study.ask(), 0)


class Unfinished(uq.ReliabilityMethod):
    def estimate(self, limit_state, key):
        status = uq.Status.TARGET_MISSED
        return uq.FailureProbability.from_pf(0.3, method="mine", n_evaluations=1, status=status)


@pytest.mark.slow
def test_a_check_that_fails_confirms_nothing():
    with pytest.warns(uq.ConvergenceWarning, match="independent check"):
        best = uq.rbdo(
            cost, lambda d, x: x[0] - x[1], resistance, BOUNDS, check=Unfinished(), n_starts=1
        )
    assert best.status == uq.Status.NOT_CONFIRMED
    with pytest.raises(uq.JaxUQError, match="sampling method"):
        uq.rbdo(
            cost, lambda d, x: x[0] - x[1], resistance, BOUNDS, check=uq.ResponseSurfaceMethod()
        )
