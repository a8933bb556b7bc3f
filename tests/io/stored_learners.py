"""`Learner`s in mid-study, for test_stored_archives.py. The probe takes each to the end of its
study, so a stored learner must ask for the same points and reach the same result as it did."""

import functools
import warnings

import numpy as np

import jaxuq as uq


def inputs():
    return uq.Inputs({"R": uq.LogNormal(mean=5, cv=0.15), "c": 1.0, "S": uq.Uniform(1, 3)})


def margin(x):
    return x[:, 0] - x[:, 1] - 0.3 * x[:, 2] ** 2 - 0.2 * np.sin(3 * x[:, 0])


def two_margins(x):
    return np.c_[margin(x), x[:, 0] - 1.4 * x[:, 2]]


def advanced(learner, g, rounds):
    for _ in range(rounds):
        x = np.asarray(learner.ask())
        learner = learner.tell(x, g(x))
    return learner


def kriging():
    """Before any run, within the initial design, two rounds after it, and finished."""
    fresh = uq.ActiveLearning(n_initial=8, tolerance=0.05).start(inputs(), key=3)
    x = np.asarray(fresh.ask())[[0, 2, 5]]
    finished = midway = advanced(fresh, margin, 3)
    while not finished.done:
        finished = advanced(finished, margin, 1)
    return [fresh, fresh.tell(x, margin(x)), midway, finished]


def batches():
    """With a batch asked for but not told, with a part of it told, and from earlier runs."""
    options = {"batch_size": 3, "learning_function": "feasibility", "max_evaluations": 17}
    method = uq.ActiveLearning(surrogate=uq.BootstrapPCE, n_initial=8, **options)
    waiting = advanced(method.start(inputs()), margin, 2)
    x = np.asarray(waiting.ask())[:2]
    earlier = np.asarray(inputs().sample(6, method="lhs", key=1))
    resumed = uq.ActiveLearning(runs=(earlier, margin(earlier)), n_initial=8, **options)
    return [waiting, waiting.tell(x, margin(x)), resumed.start(inputs())]


def systems():
    options = {"n_initial": 8, "max_evaluations": 12, "estimator": uq.MonteCarlo(4000)}
    series = uq.ActiveLearning(**options).start(inputs())
    parallel = uq.ActiveLearning(surrogate=uq.PCKriging, **options).start(
        inputs(), system="parallel"
    )
    return [advanced(series, two_margins, 1), advanced(parallel, two_margins, 2)]


def fit_linear_trend(x, y, inputs):
    return uq.Kriging.fit(x, y, inputs, trend="linear")


def unusual():
    """With the user's function as the surrogate, and after a run that failed."""
    options = {"n_initial": 8, "max_evaluations": 12}
    own = uq.ActiveLearning(surrogate=fit_linear_trend, **options).start(inputs())
    failed = advanced(uq.ActiveLearning(**options).start(inputs()), margin, 1)
    return [advanced(own, margin, 2), failed.tell(failed.ask(), [np.nan])]


def go_on(g, learners):
    found = []
    for learner in learners:
        asked = [learner.done, learner.ask()]
        while not learner.done:
            learner = advanced(learner, g, 1)
            asked.append(learner.ask())
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", uq.ConvergenceWarning)
            result = learner.result()
        estimate = result.pf, result.cv, result.interval, result.bounds, result.history
        evidence = result.n_evaluations, int(result.status), len(caught)
        found.append((asked, estimate, evidence, result.x, result.y))
    return found


CUSTOM = [fit_linear_trend]
GROUPS = {
    "learner_kriging": (kriging, functools.partial(go_on, margin)),
    "learner_batches": (batches, functools.partial(go_on, margin)),
    "learner_systems": (systems, functools.partial(go_on, two_margins)),
    "learner_unusual": (unusual, functools.partial(go_on, margin)),
}
