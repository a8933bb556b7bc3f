"""What the enrichment loop gives every preset, shown on `refine`."""

import pickle

import numpy as np
import pandas as pd
import pytest

import jaxuq as uq
from tests.helpers import close, run_python

INPUTS = uq.Inputs({"a": uq.Uniform(0, 1), "b": uq.Normal(1e6, 1e5)})
OPTIONS = {"target_error": 1e-8, "max_evaluations": 80, "key": 4}


def model(x):
    return np.stack([np.exp(x[..., 0] * x[..., 1] / 1e6), x[..., 0]], axis=-1)


@pytest.fixture(scope="module")
def refined():
    return uq.refine(uq.BlackBox(model), INPUTS, **OPTIONS)


def test_ask_and_tell_in_parts_with_saving_gives_the_result_of_the_verb(refined, tmp_path):
    study = uq.Refinement.start(INPUTS, **OPTIONS)
    with pytest.raises(uq.JaxUQError, match="14 runs"):
        study.result()
    while not study.done:
        x = np.asarray(study.ask())[:6]
        uq.save(tmp_path / "study.uq", study.tell(x, model(x)))
        study = uq.load(tmp_path / "study.uq")
    result = study.result()
    assert result.converged and len(result.history["error"]) > 2
    close(study.runs[0], refined.runs[0], 0)
    close(result.history["error"], refined.history["error"])
    assert "error" in repr(study) and study.n_evaluations == refined.n_evaluations


def test_rounded_points_in_any_order_stand_for_the_ones_asked():
    study = uq.Refinement.start(INPUTS, **OPTIONS)
    asked = np.asarray(study.ask())
    rounded = np.char.mod("%.3g", asked[[9, 2, 5]]).astype(float)
    close(study.tell(rounded, model(rounded)).ask(), np.delete(asked, [9, 2, 5], axis=0), 0)


def test_an_interrupted_study_resumes_with_no_batch_repeated(refined, capsys):
    batches = []

    def solver(x):
        batches.append(len(x))
        if len(batches) == 3:
            raise KeyboardInterrupt
        return model(x)

    box = uq.BlackBox(solver, vectorized=True)
    with pytest.raises(KeyboardInterrupt) as caught:
        uq.refine(box, INPUTS, **OPTIONS)
    assert len(caught.value.x) == caught.value.enrichment.n_evaluations == sum(batches[:2])
    result = caught.value.enrichment.run(box, progress=True).result()
    close(result.runs[0], refined.runs[0], 0)
    assert sum(batches) - batches[2] == refined.n_evaluations
    assert "Refinement" in capsys.readouterr().err


def test_a_failing_fit_loses_no_run():
    def fit(x, y, inputs):
        raise ArithmeticError

    with pytest.raises(ArithmeticError) as caught:
        uq.refine(uq.BlackBox(model), INPUTS, surrogate=fit, **OPTIONS)
    assert len(caught.value.x) == 14
    close(caught.value.y, model(caught.value.x))


def test_failed_runs_need_not_know_the_shape_of_the_output():
    study = uq.Refinement.start(INPUTS, **OPTIONS)
    x = np.asarray(study.ask())
    study = study.tell(x[0], np.nan).tell(x[1:-1], model(x[1:-1])).tell(x[-1:], [np.nan])
    close(study.runs[1], np.r_[[[np.nan] * 2], model(x[1:-1]), [[np.nan] * 2]])
    with pytest.warns(uq.ConvergenceWarning, match="budget"):
        assert len(study.result().surrogate.x) == 12
    with pytest.raises(uq.JaxUQError, match=r"shape \(2, 2\)"):
        study.tell(x[:2], [1.0, 2.0])
    with pytest.raises(uq.JaxUQError, match="Rows 0 of `x`"):
        study.tell([np.nan, 1e6], [1.0, 2.0])


def test_only_the_last_fit_warns():
    def fit(x, y, inputs):
        grid = np.c_[x[:, 0] > 0.5, x[:, 1]]  # Two levels cannot determine a square.
        uq.ResponseSurface.fit(grid, y)
        return uq.ResponseSurface.fit(x, y, inputs)

    options = OPTIONS | {"target_error": 0.05, "surrogate": fit}
    with pytest.warns(uq.JaxUQWarning, match="cannot tell") as caught:
        result = uq.refine(uq.BlackBox(model), INPUTS, **options)
    assert len(caught) == 1 < len(result.history["error"])


def test_other_runs_do_not_replace_the_planned_ones():
    study = uq.Refinement.start(INPUTS, **OPTIONS)
    far = np.array([[0.5, 1.9e6]])
    close(study.tell(far, model(far)).ask(), study.ask(), 0)


def test_frames_of_outputs_are_matched_by_name():
    study = uq.Refinement.start(INPUTS, **OPTIONS)
    x = np.asarray(study.ask())
    y = pd.DataFrame(model(x), columns=["u", "v"])
    study = study.tell(x[:5], y[:5]).tell(x[5:-1], y[5:-1][["v", "u"]])
    close(study.tell(x[-1], y.iloc[-1][["v", "u"]]).runs[1], y, 0)


def test_rounding_onto_a_bound_or_of_a_constant_does_no_harm():
    inputs = uq.Inputs({"R": uq.Uniform(1 / 3, 4 / 3), "S": uq.Uniform(-0.7, 0.5), "c": np.pi})
    for study in (uq.ActiveLearning().start(inputs), uq.Refinement.start(inputs, **OPTIONS)):
        while not study.done:
            x = np.asarray(study.ask()).round(3)
            study = study.tell(x, x[:, 0] - x[:, 1])
        assert study.n_evaluations < 30
    close(study.result().surrogate.mean, 5 / 6 + 0.1)


def test_a_repeated_run_does_not_validate_a_fit():
    inputs = uq.Inputs([uq.Uniform(-1, 1)] * 2)
    study = uq.Refinement.start(inputs, target_error=0.002, max_evaluations=28)
    study = study.run(lambda x: abs(x[0]) + x[1])
    with pytest.warns(uq.ConvergenceWarning, match="budget"):
        assert not study.tell(*(part[:1] for part in study.runs)).result().converged


def test_a_first_batch_of_failures_is_explained():
    study = uq.Refinement.start(INPUTS, **OPTIONS)
    with pytest.raises(uq.JaxUQError, match="NaN or infinite at all 14 runs"):
        study.tell(study.ask(), np.full(14, np.nan))


def test_the_error_can_be_sent_back_from_a_worker_process():
    with pytest.raises(ZeroDivisionError) as caught:
        uq.refine(uq.BlackBox(model), INPUTS, surrogate=lambda x, y, inputs: 1 / 0, **OPTIONS)
    close(pickle.loads(pickle.dumps(caught.value)).x, caught.value.x, 0)


@pytest.mark.slow
@pytest.mark.parametrize("first", ["pass", "import distributed"])
def test_errors_are_pickled_with_and_without_the_reducers_of_dask(first):
    script = f"""
import pickle, numpy as np, jaxuq as uq
{first}
for model in (np.sum, lambda x: np.nan):  # The fit fails, or the runs do.
    try:
        uq.refine(uq.BlackBox(model), uq.Inputs([uq.Uniform(0, 1)]), target_error=0.1,
                  max_evaluations=30, surrogate=lambda x, y, inputs: 1 / 0)
    except Exception as error:
        copy = pickle.loads(pickle.dumps(error))
        print(type(copy).__name__, len(copy.x), error.enrichment.done)
"""
    assert run_python(script) == "ZeroDivisionError 12 False\nRunError 12 False\n"
