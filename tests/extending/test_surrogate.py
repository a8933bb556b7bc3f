"""A family of surrogates written with public names only, against closed forms."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxuq as uq
from tests.helpers import check_transforms, close

INPUTS = uq.Inputs({"R": uq.Normal(25, 3), "S": uq.Normal(10, 4)})
X = np.asarray(INPUTS.sample(20, method="lhs", key=0))
Y, CURVED = X[:, 0] - X[:, 1], X[:, 0] - 0.05 * X[:, 1] ** 2


def with_constant(x):
    return np.c_[np.ones(len(x)), x]


class Plane(uq.Surrogate):
    coefficients: jax.Array

    @classmethod
    def fit(cls, x, y, inputs, *, factor=1.0):
        return cls(factor * jnp.linalg.lstsq(with_constant(x), y)[0])

    def predict_mean(self, x):
        return self.coefficients[0] + x @ self.coefficients[1:]


class Regression(uq.Surrogate):
    """Linear regression, with the variance of its mean and its PRESS residuals."""

    coefficients: jax.Array
    covariance: jax.Array

    @classmethod
    def fit(cls, x, y, inputs):
        f = with_constant(x)
        coefficients = np.linalg.lstsq(f, y)[0]
        noise = np.sum((y - f @ coefficients) ** 2) / (len(y) - f.shape[1]) + 1e-12
        return cls(coefficients, noise * np.linalg.inv(f.T @ f))

    def predict_mean(self, x):
        return jnp.append(1.0, x) @ self.coefficients

    def predict_variance(self, x):
        return jnp.append(1.0, x) @ self.covariance @ jnp.append(1.0, x)

    @property
    def loo_residuals(self):
        leverage = (np.linalg.qr(with_constant(self.x))[0] ** 2).sum(axis=1)
        return (self.y - self(self.x)) / (1 - leverage)


@pytest.fixture(scope="module")
def plane():
    return Plane.fit(X, Y, INPUTS)


def test_it_reads_tables_and_has_names_errors_and_a_summary():
    table = pd.DataFrame({"S": X[:, 1], "R": X[:, 0]})
    y = pd.DataFrame({"g": np.r_[np.nan, Y[1:]], "twice": 2 * Y})
    fitted = Plane.fit(table, y, INPUTS, on_invalid="drop")
    assert (fitted.names, fitted.output_names, fitted.n_dropped) == (("R", "S"), ("g", "twice"), 1)
    close(fitted({"S": 1.0, "R": 4.0}), [3, 6])
    close(fitted.validation_error(X, np.c_[Y + 1, 2 * Y]), [1 / Y.var(), 0], atol=1e-12)
    assert str(fitted).startswith("Plane") and "19 (1 dropped)" in str(fitted)
    assert not hasattr(fitted, "predict")


def test_the_default_residuals_repeat_the_fit_with_its_options():
    x, y = X[:5], CURVED[:5]  # Five folds of five runs leave one out.
    close(Plane.fit(x, y).loo_residuals, Regression.fit(x, y).loo_residuals, 1e-8)
    close(Plane.fit(X, Y, factor=0.5).loo_residuals, Y / 2)
    assert "too poorly" in str(Plane.fit(X, Y, factor=0.5))


def test_it_is_pure_and_so_is_a_fit_written_in_jax(plane):
    check_transforms(plane, X[0])
    slopes = jax.grad(lambda y: Plane.fit(X, y)(X[0]))(Y)
    close(slopes, with_constant(X)[0] @ np.linalg.pinv(with_constant(X)), 1e-8)
    close(jax.jit(lambda x: Plane.fit(X, Y)(x))(X[0]), Y[0])
    with pytest.raises(TypeError, match="not cross-validated"):
        jax.jit(lambda y: Plane.fit(X, y).loo_error)(Y)


def test_it_serves_propagation_sensitivity_and_reliability(plane):
    result = uq.propagate(plane, INPUTS, uq.Quadrature(5))
    close([result.mean, result.std], [15, 5])
    close(uq.sensitivity(plane, INPUTS, uq.Sobol(1024)).total_order, [0.36, 0.64], atol=0.02)

    def beta(load):
        inputs = uq.Inputs({"R": uq.Normal(25, 3), "S": uq.Normal(load, 4)})
        return uq.failure_probability(plane, inputs, uq.FORM(n_starts=1)).beta

    close(jax.value_and_grad(beta)(10.0), [3, -0.2], 1e-6)


@pytest.mark.slow
def test_it_serves_calibration_and_design(plane):
    mode = uq.calibrate(plane, INPUTS, 5.0, uq.MAP(200), noise=5.0).mode
    close(mode, [25 - 10 * 9 / 50, 10 + 10 * 16 / 50], 1e-4)
    options = {"beta": 4.0, "check": False, "n_starts": 1}
    close(uq.rbdo(jnp.sum, lambda d, x: d[0] + plane(x), INPUTS, [(0, 9)], **options).cost, 5, 1e-3)


def test_it_is_compared_and_refined():
    ranking = uq.compare(X, CURVED, surrogates=[Plane, uq.ResponseSurface], n_folds=20)
    assert ranking.names == ("ResponseSurface", "Plane")
    close(ranking.errors[1], Regression.fit(X, CURVED).loo_error, 1e-8)
    assert uq.compare(X, Y, surrogates=[Plane]).best.loo_error < 1e-20
    options = {"target_error": 1e-6, "max_evaluations": 60, "surrogate": Plane}
    refined = uq.refine(lambda x: x[0] - x[1], INPUTS, **options)
    close(refined.surrogate.coefficients, [0, 1, -1], atol=1e-9)


def test_it_serves_dimension_reduction_and_is_saved_inside_it(tmp_path):
    reduced = uq.DRSM.fit(X, Y, surrogate=Plane, reduction="pca", n_components=2)
    uq.save(tmp_path / "a.uq", reduced)
    close(uq.load(tmp_path / "a.uq", custom=[Plane])([4.0, 1.0]), 3)


@pytest.mark.parametrize("family", [Plane, Regression])
def test_it_is_a_low_fidelity_model_whose_error_is_kept(family, tmp_path):
    low = family.fit(X, CURVED)
    both = uq.MultiFidelityKriging.fit(X[:8], 2 * low(X[:8]) + 1e-6 * np.sin(X[:8, 0]), low=low)
    uq.save(tmp_path / "a.uq", both)
    prediction = uq.load(tmp_path / "a.uq", custom=[family]).predict(X[8:])
    variance = np.mean(low.loo_residuals**2) if family is Plane else low.predict(X[8:]).variance
    close(prediction.mean, 2 * low(X[8:]), 1e-5)
    close(prediction.variance, 4 * variance, 1e-5)


def test_with_a_variance_it_predicts_and_plots():
    fitted, f = Regression.fit(X, CURVED), with_constant(X)
    close(fitted.predict(X).variance, np.diag(f @ fitted.covariance @ f.T), 1e-8)
    assert "95%" in uq.plot.band(fitted).get_legend_handles_labels()[1]
    assert "Leave-one-out" in uq.plot.validation(fitted).get_title()


@pytest.mark.slow
def test_with_a_variance_it_serves_active_learning():
    g, method = uq.BlackBox(lambda x: x[0] - x[1]), uq.ActiveLearning(surrogate=Regression)
    result = uq.failure_probability(g, INPUTS, method)
    assert result.converged and isinstance(result.surrogate.fitted, Regression)
    close(result.beta, 3, 0.01)


def test_it_saves_and_loads(plane, tmp_path):
    uq.save(tmp_path / "a.uq", plane)
    loaded = uq.load(tmp_path / "a.uq", custom=[Plane])
    assert (loaded(X) == plane(X)).all() and str(loaded) == str(plane)


def test_it_can_wrap_a_built_in_family():
    class InLogarithms(uq.Surrogate):
        inner: uq.Surrogate
        base: float = eqx.field(static=True, default=10.0)

        @classmethod
        def fit(cls, x, y, inputs):
            return cls(uq.ResponseSurface.fit(x, np.log10(y)))

        def predict_mean(self, x):
            return self.base ** self.inner.predict_mean(x)

    close(InLogarithms.fit(X, np.exp(Y))([20.0, 19.0]), np.e, 1e-8)
    kriging = uq.Kriging.fit(X, CURVED, length_scales=9.0)
    close(kriging.predict_variance(X[0] + 1), kriging.predict(X[0] + 1).variance)


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"predict_mean": lambda self, x: x}, r"predict_mean` must return floats of shape \(\)"),
        ({"predict_mean": lambda self, x: np.sin(x[0])}, "JAX cannot trace"),
        ({"predict_mean": uq.Surrogate.predict_mean}, "must define `predict_mean`"),
        ({"predict_variance": lambda self, x: x}, "predict_variance` must return"),
        ({"loo_residuals": property(lambda self: self.x)}, r"must be \(20,\)"),
        ({"__annotations__": {"x": jax.Array}}, "field `x`.*Rename"),
        ({"__annotations__": {"loo_residuals": jax.Array}}, "field `loo_residuals`"),
        ({"predict": lambda self, x: self(x)}, "cannot define `predict`"),
        ({"fit": classmethod(lambda cls, x, y, ridge=0.0: None)}, "begins `fit"),
        ({"fit": staticmethod(lambda x, y, inputs: None)}, "must be a class method"),
        (
            {"__annotations__": {"n": int}, "n": 2, "predict_mean": lambda s, x: x[: s.n].sum()},
            "static=True",
        ),
        ({"fit": classmethod(lambda cls, x, y, inputs: None)}, "an instance of its class"),
        ({"fit": classmethod(lambda cls, x, y, _: cls(x[19, [0, 1, 1]]))}, "on a fold"),
    ],
)
def test_a_wrong_hook_is_named(members, message):
    with pytest.raises((uq.JaxUQError, IndexError), match=message):
        type(Plane)("Wrong", (Plane,), members).fit(X, Y)


def test_misuse_is_refused(plane):
    with pytest.raises(TypeError, match="with its class method `fit`"):
        Plane(np.zeros(3))(X)
    with pytest.raises(TypeError, match="no predictive variance"):
        plane.predict_variance(X[0])


def test_a_hook_on_a_built_in_family_is_only_a_method_and_warns():
    with pytest.warns(uq.JaxUQWarning, match="does not change the prediction"):

        class Changed(uq.ResponseSurface):
            def predict_mean(self, x):
                return 2 * self(x)

    fitted = Changed.fit(X, Y)
    close([uq.evaluate(fitted, X), fitted.predict_mean(X)], [Y, 2 * Y], 1e-8)


def test_hooks_may_come_from_a_mixin():
    class Mixin:
        @classmethod
        def fit(cls, x, y, inputs):
            return cls(np.array([0.0, 1.0, -1.0]))

        def predict_variance(self, x):
            return jnp.array(4.0)

    class Mixed(Mixin, Plane):
        pass

    prediction = Mixed.fit(X, Y).predict(X[0])
    close([prediction.mean, prediction.std], [Y[0], 2])
