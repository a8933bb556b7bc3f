"""`AdaptivePCE` as an enrichment loop: ask and tell, saving, and resuming."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxuq as uq
from tests.calibration.test_conjugate import PLANE, A, Y, exact
from tests.helpers import close

METHOD = uq.AdaptivePCE(method=uq.MAP(400), n_per_round=12)
DATA, NOISE = 4 * Y, 0.1


def solver(x):
    return np.array([A @ point for point in x])


def own_likelihood(output, data, x):
    return -jnp.sum((output - data) ** 2) / (2 * NOISE**2)


def assert_same(first, second):
    for name in ("samples", "mode", "predictive", "log_evidence", "n_evaluations"):
        np.testing.assert_array_equal(getattr(first, name), getattr(second, name))
    np.testing.assert_array_equal(first.runs[0], second.runs[0])
    assert str(first) == str(second)


@pytest.fixture(scope="module")
def post():
    box = uq.BlackBox(solver, vectorized=True)
    return uq.calibrate(box, PLANE, DATA, METHOD, noise=NOISE, key=3)


def test_ask_and_tell_with_saving_at_every_step_equals_the_verb(post, tmp_path):
    study, sizes = METHOD.start(PLANE, DATA, noise=NOISE, key=3), []
    while not study.done:
        sizes.append(len(x := np.asarray(study.ask())))
        for part in np.array_split(x, min(len(x), 2)):
            uq.save(tmp_path / "study.uq", study.tell(part, solver(part)))
            study = uq.load(tmp_path / "study.uq")
    assert sizes == [1] + [12] * (len(sizes) - 1) and len(sizes) > 2
    assert_same(study.result(), post)
    close(post.mode, exact(A, DATA, NOISE**2 * np.eye(3))[0], 1e-6)
    assert post.converged and "error in the log likelihood" in str(study)


def test_an_interrupted_calibration_resumes_without_repeating_a_round(post, tmp_path):
    batches = []

    def interrupted(x):
        batches.append(len(x))
        if len(batches) == 3:
            raise KeyboardInterrupt
        return solver(x)

    box = uq.BlackBox(interrupted, vectorized=True)
    with pytest.raises(KeyboardInterrupt) as caught:
        uq.calibrate(box, PLANE, DATA, METHOD, noise=NOISE, key=3)
    assert len(caught.value.x) == 13
    uq.save(tmp_path / "study.uq", caught.value.enrichment)
    assert_same(uq.load(tmp_path / "study.uq").run(box).result(), post)
    assert sum(batches) == post.n_evaluations + 12


def test_rounded_shuffled_and_failed_runs(post):
    study, rng = METHOD.start(PLANE, DATA, noise=NOISE), np.random.default_rng(0)
    while not study.done:
        x = rng.permutation(np.asarray(study.ask()).round(3))
        study = study.tell(x, np.where(x[:, :1] < -1, np.nan, solver(x)))
    assert np.isnan(study.runs[1]).any()
    close(study.result().mode, post.mode, 1e-6)


@pytest.mark.slow
def test_existing_runs_and_a_likelihood_of_ones_own_are_saved(post, tmp_path):
    x = np.asarray(PLANE.sample(6, key=0))
    method = uq.AdaptivePCE(method=uq.MAP(400), runs=(x, solver(x)))
    uq.save(tmp_path / "study.uq", method.start(PLANE, DATA, log_likelihood=own_likelihood))
    result = uq.load(tmp_path / "study.uq", custom=[own_likelihood]).run(lambda x: A @ x).result()
    close(result.runs[0][1:7], x)
    close(result.mode, post.mode, 1e-6)


@pytest.mark.slow
def test_several_black_boxes_beside_a_jax_model(post):
    models = uq.BlackBox(lambda x: A[:1] @ x), lambda x: A[1] @ x, uq.BlackBox(lambda x: A[2] @ x)
    experiments = [uq.Experiment(f, y, noise=NOISE) for f, y in zip(models, DATA, strict=True)]
    result = uq.calibrate(experiments, PLANE, method=METHOD)
    close(result.mode, post.mode, 1e-6)
    close(result.runs[1], result.runs[0] @ A[::2].T, 1e-12, 1e-12)


def test_mistakes_are_refused_before_a_round_is_spent():
    study = METHOD.start(PLANE, DATA, noise=NOISE)
    with pytest.raises(ValueError, match="no estimate yet"):
        study.result()
    with pytest.raises(ValueError, match=r"the model's output has shape \(4,\)"):
        study.tell(study.ask(), np.ones((1, 4)))
    with pytest.raises(ValueError, match="at the medians"):
        study.tell(study.ask(), [np.nan])
    with pytest.raises(ValueError, match="inside the prior's range"):
        METHOD.start(uq.Inputs([uq.Uniform(0, 1)] * 2), DATA, noise=NOISE).tell([2, 2], Y)
    with pytest.raises(ValueError, match="in the order of the outputs"):
        METHOD.start(PLANE, {"a": 1.0, "b": 2.0}, noise=NOISE)
