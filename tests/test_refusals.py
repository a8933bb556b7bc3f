"""A wrong argument raises one of jaxuq's own errors, which names the cause."""

import re
from functools import partial
from pathlib import Path

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import jaxuq as uq

N, U = uq.Normal(0, 1), uq.Uniform(0, 1)
PLANE, FIXED, HEAVY = (
    uq.Inputs([U, U]),
    uq.Inputs([1.0]),
    uq.Inputs([uq.Student.from_parameters(dof=2, location=0, scale=1)]),
)
TIED = uq.Inputs([U, U], copula=uq.GaussianCopula([[1, 0.5], [0.5, 1]]))
X = np.random.default_rng(0).random((24, 2))
Y, HOLED, T = X @ [1, 2], np.where(X > 0.95, np.nan, X), np.linspace(0, 1, 40)
CURVES, PAIR, BOX = np.sin(np.outer(5 + Y, T)), uq.GumbelCopula(2.0), uq.BlackBox(np.sum)
BOXES, FREE = uq.ImpreciseInputs([uq.PBox(uq.Normal, mean=(0, 1), std=1)]), uq.FreePBox(N, U)

field = partial(uq.RandomField, T, length_scales=1.0)
command = partial(uq.Command, ["cat", "{{a}}"], ["a"], read=uq.ReadPattern("(.)"))
calibrate = partial(uq.calibrate, jnp.sum, PLANE, 1.0, noise=1.0)
rbdo = partial(uq.rbdo, jnp.sum, lambda d, x: d[0] - x[0], PLANE, [(0, 2)], beta=2)
narx = partial(uq.PCNARX.fit, X, times=T)
hierarchical = partial(uq.HierarchicalPCE.fit, inputs=PLANE, degree=1, interpolation="pce")
motion = partial(uq.GroundMotion, arias_intensity=1, duration=10, mid_time=10, frequency=5)
pf = partial(uq.failure_probability, jnp.sum, PLANE)


def pce():
    return uq.PCE.fit(X, Y, PLANE, degree=1)


def h():
    return hierarchical(T[:24, None], X, Y)


def gp():
    return uq.Kriging.fit(X, Y, length_scales=1.0)


def file(name, text=""):
    Path(name).parent.mkdir(exist_ok=True)
    Path(name).write_text(text)
    return name


def on_box(**options):
    box = uq.BlackBox(lambda d, x: d[0] - x[0])
    return uq.rbdo(jnp.sum, box, PLANE, [(0, 2)], uq.AugmentedKriging(**options), beta=2)


def dakota(results, **options):
    words = ["sh", "-c", f"echo '{results}' > $1"]
    model = uq.Command.dakota(words, ["a"], outputs=["f", "g"], **options)
    return uq.propagate(model, uq.Inputs({"a": U}), uq.Taylor()) if options else model([1.0])


def read(reader, text):
    return uq.Command(["sh", "-c", f"echo '{text}' # {{{{a}}}}"], ["a"], read=reader)([1.0])


def store(*points):
    for x in points:
        uq.BlackBox(lambda x: x.sum() / (x[0] > 0), store="a.db", on_failure="nan")(x)
    return uq.RunStore("a.db")


INPUTS = [
    ("is empty", lambda: uq.Inputs({})),
    ("complex numbers", lambda: PLANE.logpdf([1j, 0])),
    ("one length", lambda: PLANE.logpdf({"x1": [1, 2], "x2": [1]})),
    ("NaN or infinite in rows", lambda: PLANE.enrich(HOLED, 2, key=0)),
    ("`n` is limited", lambda: uq.fat_lhs(PLANE, 10**6, [0.1, 0.1])),
    ("with a `mode`", lambda: uq.Triangular(mode=1, mean=1, std=1)),
    ("moments before it", lambda: uq.MaxEntropy(mean=0, skewness=1)),
    ("exactly one of", lambda: uq.Exponential.from_parameters()),
    ("Truncated needs", lambda: uq.Truncated(N)),
    ("list of finite", lambda: uq.KernelDensity(X)),
    ("must exceed `low`", lambda: uq.KernelDensity(Y, low=1, high=0)),
    ("must lie between", lambda: uq.KernelDensity(Y, low=2)),
    ("all equal", lambda: uq.KernelDensity([1, 1, 1])),
    ("independent distributions", lambda: uq.Predictive(uq.Normal, Y, [N])),
    ("one to three", lambda: uq.Predictive(uq.Normal, Y, {"mean": 1, "std": 1})),
    ("has 2 variables", lambda: uq.BlockCopula({("a", "b", "c"): PAIR})),
    ("is for 'p', 'q'", lambda: uq.BlockCopula({("a", "b"): uq.VineCopula({("p", "q"): PAIR})})),
    (
        "dict by name",
        lambda: uq.GaussianCopula.from_pearson(
            pd.DataFrame(np.eye(2), ["a", "b"], ["a", "b"]), [N, N]
        ),
    ),
    ("one distribution for each", lambda: uq.GaussianCopula.from_pearson(np.eye(2), [N])),
    ("two different inputs", lambda: uq.VineCopula({(0, 0): PAIR})),
    ("all by name", lambda: uq.VineCopula({(0, "b"): PAIR})),
    ("`order` must list", lambda: uq.VineCopula({(0, 1): PAIR}, order=[0, 0])),
    ("shape (n, d)", lambda: uq.Inputs.fit(X[None])),
    ("one length", lambda: uq.Inputs.fit({"a": Y, "b": Y[1:]})),
    ("must be a pair", lambda: uq.Inputs.fit(X, bounds={"x1": 0})),
    ("outside its `bounds`", lambda: uq.Inputs.fit(X, bounds={"x1": (0.5, 1)})),
    ("cannot fit", lambda: uq.Inputs.fit(X, marginals=[uq.Truncated])),
    ("joins two inputs", lambda: uq.Inputs.fit(np.c_[X, Y], marginals=N, copula="frank")),
    (
        "too few for a copula",
        lambda: uq.Inputs.fit(
            np.where(np.eye(2)[np.arange(24) % 2], X, np.nan), marginals=N, on_invalid="drop"
        ),
    ),
    ("two distributions or more", lambda: uq.FreePBox(N)),
    ("not yet called", lambda: uq.PBox(N, mean=(0, 1))),
    ("is a pair", lambda: uq.PBox(uq.Normal, mean=0, std=1)),
    ("free p-box", lambda: uq.ImpreciseInputs([FREE]).at([])),
    ("`parameters` must have", lambda: BOXES.at([1, 2])),
    ("not both", lambda: field(n_terms=2, tolerance=0.1)),
    ("has only", lambda: field(n_terms=100)),
    ("one number or 40", lambda: field(mean=[1, 2])),
    ("Give `marginal`", lambda: field(mean=1, marginal=N)),
    ("`length_scales` must", lambda: field(length_scales=-1)),
    ("`weights` or `cells`", lambda: field(weights=T, cells=[[0, 1]])),
    ("none negative", lambda: field(weights=-T)),
    ("`cells` must list", lambda: field(cells=[[0, 99]])),
    ("`points` must be finite", lambda: uq.RandomField(HOLED, length_scales=1)),
    ("two or more fields", lambda: uq.RandomField.fit(T, T)),
    ("hold NaN", lambda: uq.RandomField.fit(CURVES * np.nan, T)),
    ("are the same", lambda: uq.RandomField.fit(0 * CURVES, T)),
    (
        "from a kernel",
        lambda: uq.RandomField.fit(CURVES, T)(
            np.zeros(uq.RandomField.fit(CURVES, T).n_terms), [0.5]
        ),
    ),
    ("must end in 40", lambda: field().project(Y)),
]

MODELS = [
    ("one row per point", lambda: uq.evaluate(jnp.sum, Y)),
    ("takes one point", lambda: PLANE.bind(lambda x1: x1)(1, X[0])),
    ("No parameter", lambda: PLANE.bind(lambda: 1)),
    ("must be functions", lambda: uq.BlackBox(3)),
    ("must be an executor", lambda: uq.BlackBox(np.sum, executor=4)),
    ("function of `(y, x)`", lambda: BOX.then(3)),
    ("shape (d,) or (n, d)", lambda: BOX(X[None])),
    (
        "`resolution` has 3",
        lambda: uq.propagate(uq.BlackBox(np.sum, resolution=[1, 1, 1]), PLANE, uq.Taylor()),
    ),
    (
        "`gradient` must give",
        lambda: uq.propagate(uq.BlackBox(np.sum, gradient=np.sum), PLANE, uq.Taylor()),
    ),
    ("URL", lambda: uq.UMBridge(3)),
    ("distinct names", lambda: command(design=["a"])),
    ("`markers` must", lambda: command(markers="{}")),
    ("list of names", lambda: command(design="w")),
    ("`read` must", lambda: command(read=3)),
    ("both a template and", lambda: command(templates=[file("o")], read=uq.ReadJSON("o"))),
    ("`templates` have one name", lambda: command(templates=[file("o"), file("d/o")])),
    ("does not exist", lambda: command(files=["o"])),
    ("runs' own", lambda: command(files=["."])),
    ("`files` have one name", lambda: command(files=[file("o"), file("d/o")])),
    ("chmod", lambda: uq.Command([file("o"), "{{a}}"], ["a"], read=print)),
    ("with spaces", lambda: uq.Command.dakota(["sh"], ["a b"])),
    ("there are 1 values", lambda: dakota("1")),
    ("in the order", lambda: dakota("1 g 2 f")),
    ("not one gradient", lambda: dakota("1 2 [ 1 ]", gradients=True)),
    ("does not have 1 entries", lambda: dakota("1 2 [ 1 ] [ 1 2 ]", gradients=True)),
    ("needs a group", lambda: uq.ReadPattern("a")),
    ("all names", lambda: uq.ReadTable("o", ["a", 1])),
    ("different counts", lambda: read(uq.ReadPattern("=([^;]+)", match="all"), "=1;=1 2;")),
    ("missing, NaN", lambda: read(lambda _: [], "")),
    ("no run store", lambda: store().runs()),
    ("store itself", lambda: store(X).to_csv("a.db")),
    ("differ in their number", lambda: store([1.0], X).runs()),
    ("no such folder", lambda: uq.BlackBox(np.sum, store="none/a.db")(X)),
]

SURROGATES = [
    ("`nu` must", lambda: uq.Matern(nu=2)),
    ("one entry per input", lambda: uq.Matern()(X, Y)),
    ("depends on others", lambda: uq.PCE.fit(X, Y, TIED, polynomials="native")),
    ("no finite variance", lambda: uq.PCE.fit(Y, Y, HEAVY, polynomials="native", degree=2)),
    ("`degree` is limited", lambda: uq.PCE.fit(X, Y, PLANE, degree=10**4)),
    ("far more", lambda: uq.PCE.fit(X, Y, PLANE, degree=range(1, 10**4))),
    ("at least one value", lambda: uq.PCE.fit(X, Y, PLANE, degree=[])),
    ("No input varies", lambda: uq.PCE.fit(0 * X, Y)),
    ("NaN or infinity", lambda: pce().validation_error(HOLED, Y)),
    ("nothing to expand", lambda: uq.project(jnp.sum, FIXED, degree=1)),
    ("NaN or infinite at", lambda: uq.project(lambda x: jnp.log(-x[0]), PLANE, degree=1)),
    ("Collocation is limited", lambda: uq.collocate(jnp.sum, PLANE, 10**6)),
    ("not both", lambda: uq.ReducedPCE.fit(X, CURVES, n_components=2, tolerance=0.1)),
    ("positive numbers", lambda: uq.BayesianKriging.fit(X, Y, prior=N)),
    ("cannot take a known", lambda: uq.Kriging.fit(X, X, shared=True, noise=0.1)),
    ("`trend` is NaN", lambda: uq.Kriging.fit(X, Y, trend=lambda x: jnp.log(-x))),
    ("`trend` must be", lambda: uq.Kriging.fit(X, Y, trend=object())),
    ("constant in the fit", lambda: uq.Kriging.fit(X, 0 * Y, length_scales=1.0).update([2, 2], 1)),
    ("shape (n, d)", lambda: uq.functional.loo_objective(1.0, Y, Y)),
    ("must have the shape", lambda: uq.functional.loo_objective([1, 1, 1], X, Y)),
    ("must be 1 to 4", lambda: uq.MovingLeastSquares.fit(X, Y, degree=5)),
    ("at one point", lambda: uq.MovingLeastSquares.fit(0 * X, Y)),
    ("must have the shapes", lambda: uq.functional.moving_least_squares(Y, X, Y)),
    ("cheap model's runs", lambda: uq.MultiFidelityPCE.fit(X, Y, low=3)),
    ("other `inputs`", lambda: uq.MultiFidelityPCE.fit(X, Y, TIED, low=pce())),
    ("4 distinct", lambda: uq.MultiFidelityPCE.fit(X[:3], Y[:3], low=pce())),
    ("distinct runs", lambda: uq.LowRank.fit(X[:2], Y[:2])),
    ("no Sobol' indices", lambda: uq.LowRank.fit(X, Y, TIED, rank=1, degree=1).sobol_indices()),
    ("is constant", lambda: uq.DRSM.fit(X, 0 * Y)),
    ("needs more runs", lambda: uq.ResponseSurface.fit(CURVES, Y, interactions=True)),
    ("runs that fail", lambda: uq.SVC.fit(X, Y)),
    ("limited to", lambda: uq.SVR.fit(*[np.arange(10.0**5)] * 2)),
    ("only a sign", lambda: uq.compare(X, Y, surrogates=[uq.SVC, uq.PCE])),
    ("takes a family", lambda: uq.compare(X, Y, surrogates=[3, uq.PCE])),
]

QUESTIONS = [
    ("nothing to integrate", lambda: uq.propagate(jnp.sum, FIXED, uq.Quadrature())),
    ("1 or 2", lambda: uq.Taylor(order=3)),
    ("no finite variance", lambda: uq.propagate(jnp.sum, HEAVY, uq.Taylor())),
    ("No input is random", lambda: uq.sensitivity(jnp.sum, FIXED)),
    ("how many runs", lambda: uq.sensitivity(BOX, PLANE)),
    ("`at` must lie", lambda: uq.resolution(BOX, PLANE, at=[5, 5])),
    ("a row for each run", lambda: uq.Sobol().analyze(X, Y[1:], PLANE)),
    ("NaN or infinite in rows", lambda: uq.Sobol().analyze(HOLED, Y, PLANE)),
    ("must be even", lambda: uq.Morris(levels=3)),
    ("under 0.5", lambda: uq.Cotter(tail=0.6)),
    ("`y` must have", lambda: uq.Cotter().analyze(uq.Cotter().sample(PLANE, key=0), Y, PLANE)),
    ("whose inputs vary", lambda: uq.GivenData().analyze(X[:4], Y[:4])),
    ("empty array", lambda: uq.failure_probability(lambda x: x[:0], PLANE)),
    ("not both", lambda: uq.LineSampling(direction=[1, 0], search=uq.FORM())),
    ("`n` is limited", lambda: pf(uq.MonteCarlo(2**40))),
    ("to adapt", lambda: pf(uq.ImportanceSampling(1000, adaptive=True, max_evaluations=1001))),
    ("at least n=100", lambda: uq.MetaImportanceSampling(100, max_evaluations=50)),
    ("its own way", lambda: uq.ActiveLearning(estimator=uq.LineSampling(direction=[1, 0]))),
    ("has no `predict`", lambda: pf(uq.ActiveLearning(surrogate=uq.ResponseSurface))),
    ("one limit state", lambda: uq.failure_probability(jnp.exp, PLANE, uq.ResponseSurfaceMethod())),
    ("only for one", lambda: uq.bound_failure_probability(BOX, BOXES)),
    ("list of finite", lambda: uq.bound_cdf(jnp.sum, BOXES, X)),
    ("must be functions", lambda: uq.Experiment(3, 1.0, noise=1)),
    ("nothing to calibrate", lambda: uq.calibrate(jnp.sum, FIXED, 1.0, noise=1)),
    (
        "at the medians",
        lambda: uq.calibrate(uq.BlackBox(lambda x: np.nan, on_failure="nan"), PLANE, 1.0, noise=1),
    ),
    ("another method", lambda: uq.AdaptivePCE(method=uq.AdaptivePCE())),
    (
        "inside the prior's range",
        lambda: uq.calibrate(BOX, PLANE, 1.0, uq.AdaptivePCE(runs=(X + 5, Y)), noise=1),
    ),
    ("walkers", lambda: calibrate(uq.Ensemble(n_walkers=4))),
    ("`starts` must lie", lambda: calibrate(uq.MAP(starts=[5, 5]))),
    ("terms in a part", lambda: calibrate(uq.SpectralEmbedding(100, degree=9))),
    ("not both", lambda: rbdo(starts=[1], n_starts=2)),
    ("needs JAX functions", lambda: rbdo(uq.StochasticGradient(), constraints=BOX)),
    ("another method", lambda: uq.AugmentedKriging(method=uq.AugmentedKriging())),
    ("at least 4", lambda: on_box(max_evaluations=2)),
    ("one row for each run", lambda: on_box(runs=(X[:, :1], X, Y[1:]))),
    ("NaN or infinite", lambda: on_box(runs=(X[:, :1], X, Y * np.nan))),
    ("one row per run", lambda: hierarchical(T[:, None], X, Y)),
    ("outside the inputs' range", lambda: hierarchical(T[:24, None], X + 5, Y)),
    ("must be one design", lambda: h().mean(T[:3, None])),
    ("Each output must", lambda: h().validation_error(T[:24, None], X, X)),
    ("but the runs have", lambda: h().enrich(lambda d, x: x, 2)),
]

DYNAMICS = [
    ("`times` must list", lambda: uq.TimeWarpedPCE.fit(X, X, times=[0, 1])),
    ("one curve for each run", lambda: uq.TimeWarpedPCE.fit(X, Y, times=T)),
    ("has 24 runs", lambda: uq.TimeWarpedPCE.fit(X, CURVES, times=[T, T])),
    ("other channels", lambda: uq.TimeWarpedPCE.fit(X, [np.c_[T, T], *CURVES[1:]], times=T)),
    ("no option 'degre'", lambda: uq.TimeWarpedPCE.fit(X, CURVES, times=T, degre=2)),
    ("`max_shift` cannot", lambda: uq.TimeWarpedPCE.fit(X, CURVES, times=T, max_shift=-1)),
    ("`frequencies` cannot", lambda: uq.FrequencyWarpedPCE.fit(X, 2 + CURVES, frequencies=T - 1)),
    ("one signal for each", lambda: narx(CURVES, excitations=CURVES[1:])),
    ("`max_lag` is limited", lambda: narx(CURVES, excitations=CURVES, max_lag=99)),
    ("too few for", lambda: narx(CURVES[:, :12], excitations=CURVES[:, :12], times=T[:12])),
    ("is constant", lambda: narx(0 * CURVES, excitations=CURVES, max_lag=1)),
    ("may reach back", lambda: narx(CURVES, excitations=CURVES, terms=["u[-99]"])),
    ("one number for each", lambda: uq.fragility(Y, T, 1.0)),
    ("one value in all", lambda: uq.fragility(1 + 0 * Y, Y, 1.0)),
    ("`limit` must", lambda: uq.fragility(Y, Y, np.nan)),
    ("one number per time", lambda: uq.spectral_acceleration(Y, times=T, period=1.0)),
    ("cannot resolve", lambda: motion(30 * T)),
    ("cannot exceed", lambda: motion(np.arange(3000) / 100, duration=20, mid_time=0.1)),
    ("reaction starts", lambda: uq.problems.oregonator(T - 1)),
    ("one excitation", lambda: uq.problems.bouc_wen().model(X[0], CURVES)),
]

FIGURES = [
    ("must have shape (n, 24)", lambda: uq.plot.trajectories(CURVES, times=T[:24])),
    ("Every curve", lambda: uq.plot.trajectories(CURVES * np.nan, times=T)),
    ("predictive std", lambda: uq.plot.band(pce())),
    ("one point", lambda: uq.plot.band(gp(), "x1", at=X)),
    ("Give both", lambda: uq.plot.validation(pce(), X)),
    ("two different", lambda: uq.plot.limit_state(jnp.sum, PLANE, names=["x1", "x1"])),
]

CASES = INPUTS + MODELS + SURROGATES + QUESTIONS + DYNAMICS + FIGURES


@pytest.mark.filterwarnings("ignore::jaxuq.JaxUQWarning")
@pytest.mark.parametrize(("words", "call"), CASES, ids=[words for words, _ in CASES])
def test_refused(words, call, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(uq.JaxUQError, match=re.escape(words)):
        call()
    plt.close("all")
