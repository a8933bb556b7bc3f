"""Comparing traced programs fails closed, also when JAX changes its internals."""

import dataclasses
import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import sparse
from jax.experimental.ode import odeint
from jax.extend import core
from jax.interpreters import ad, batching, mlir
from jax.scipy import special

import jaxuq as uq
from jaxuq._models import jaxprs
from jaxuq._models.traced import trace_model
from tests.helpers import ROOT, close, compilations

X = np.array([[1.0, 2.0], [1.5, 0.5]])
NAMES = ("a", "b")


def derivative(function):
    """dy/dx0 at the first point, through the compiled kernel that equal programs share."""
    return trace_model(lambda x: function(x[0]), NAMES).jacobian(X)[0, 0]


def with_slope(kind, slope):
    """The identity on positive numbers, with a derivative that is `slope`."""
    if kind == "custom_gradient":
        return jax.custom_gradient(lambda t: (t, lambda dt: slope * dt))
    if kind == "custom_root":
        return lambda t: jax.lax.custom_root(
            lambda r: r - t, 0.0, lambda *_: t, lambda _, y: slope * y
        )
    if kind == "custom_vjp":
        function = jax.custom_vjp(lambda t: t)
        function.defvjp(lambda t: (t, None), lambda _, dt: (slope * dt,))
        return function
    # Without its own rule, JAX's ReLU has the same name, source and jaxpr as with it.
    function = jax.custom_jvp(jax.nn.relu.fun if kind == "bare relu" else jax.nn.relu)
    if kind == "defjvp":
        function.defjvp(lambda p, t: (p[0], slope * t[0]))
    elif kind == "rule from JAX":
        function.defjvp(functools.partial(jax.jvp, lambda t: slope * t))
    else:
        function.defjvps(lambda dt, *_: slope * dt)
    return function


KINDS = ["defjvp", "defjvps", "custom_vjp", "custom_gradient", "custom_root"]
KINDS += ["bare relu", "rule from JAX"]


@pytest.mark.parametrize("kind", KINDS)
def test_a_changed_custom_derivative_is_seen(kind):
    for slope in (1.0, 2.0):
        close(derivative(with_slope(kind, slope)), slope)


def test_a_look_alike_is_not_taken_for_relu():
    close(derivative(jax.nn.relu), 1)
    close(derivative(with_slope("bare relu", 3.0)), 3)
    close(derivative(jax.nn.relu), 1)


class Altered:
    """An object of JAX's as a later version might have it. An attribute set to `...` is gone."""

    def __init__(self, original, **changes):
        self._original, self._changes = original, changes

    def __getattr__(self, name):
        if self._changes.get(name) is ...:
            raise AttributeError(name)
        return self._changes[name] if name in self._changes else getattr(self._original, name)


def each_rule(change):
    def alter(equation):
        is_rule = re.compile("jvp|fwd|bwd").match
        params = (change(k, v) if is_rule(k) else (k, v) for k, v in equation.params.items())
        return Altered(equation, params=dict(filter(None, params)))

    return alter


def moved(key, rule):
    """JAX's own wrappers of a user's rule are now defined in another of its files."""
    source = rule.debug_info.func_src_info.replace("custom_derivatives.py", "rules.py")
    return key, Altered(rule, debug_info=Altered(None, func_src_info=source))


CHANGES = {
    "no source": each_rule(lambda k, v: (k, Altered(v, debug_info=Altered(0, func_src_info=...)))),
    "no debug info": each_rule(lambda k, v: (k, Altered(v, debug_info=...))),
    "moved wrappers": each_rule(moved),
    "renamed rules": each_rule(lambda k, v: (f"new_{k}", v)),
    "hidden rules": each_rule(lambda k, v: None),
    "bare functions": each_rule(lambda k, v: (k, with_slope)),
    "renamed primitives": lambda e: Altered(e, primitive=RENAMED),
    "no parameters": lambda e: Altered(e, params=...),
}
RENAMED = core.Primitive("renamed")


def change_jax(monkeypatch, alter):
    """Show jaxuq altered equations, while JAX goes on running the true ones."""
    original = jaxprs._Survey._of_equation
    monkeypatch.setattr(jaxprs._Survey, "_of_equation", lambda self, e: original(self, alter(e)))


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("kind", ["defjvp", "defjvps", "custom_vjp"])
def test_derivatives_stay_right_when_jax_changes(monkeypatch, change, kind):
    change_jax(monkeypatch, CHANGES[change])
    for slope in (1.0, 2.0):
        close(derivative(with_slope(kind, slope)), slope)


def test_derivatives_stay_right_with_the_next_design_of_custom_vjp():
    if "jax_custom_vjp3" not in jax.config.values:
        pytest.skip("this version of JAX has only one implementation of custom_vjp")
    settings = {}
    jax.config.update("jax_custom_vjp3", True)
    try:
        function = jax.custom_vjp(lambda t: t)
        function.defvjp(lambda t: (t, None), lambda _, dt: (settings["slope"] * dt,))
        for settings["slope"] in (1.0, 2.0):
            close(derivative(function), settings["slope"])
    finally:
        jax.config.update("jax_custom_vjp3", False)


@dataclasses.dataclass
class Careless:
    """A parameter whose equality overlooks its value."""

    factor: float = dataclasses.field(compare=False)

    def __hash__(self):
        return 0


scale = core.Primitive("scale")
scale.def_abstract_eval(lambda x, by: x)
mlir.register_lowering(scale, mlir.lower_fun(lambda x, by: by.factor * x, multiple_results=False))
ad.defjvp(scale, lambda dx, x, by: scale.bind(dx, by=by))  # It has no transpose.
batching.defvectorized(scale)


def test_a_parameter_of_an_unknown_type_counts_as_changed():
    first, second = (
        trace_model(lambda x, k=k: scale.bind(x, by=Careless(k)), NAMES).program for k in (1, 2)
    )
    assert first != second


@dataclasses.dataclass(frozen=True)
class Factor:
    factor: float


def test_an_unknown_primitive_gets_one_thread_and_the_mode_that_works():
    for k in (2.0, 3.0):
        model = trace_model(lambda x, k=k: scale.bind(x[0], by=Factor(k)), NAMES)
        assert not model.thread_safe and model.derivative_modes == (True, False)
        close(model.jacobian(X), [[k, 0], [k, 0]])


def looping(x):
    return jax.lax.while_loop(lambda t: t < 10, lambda t: 2 * t, x[0])


def test_a_renamed_loop_is_still_differentiated_forwards(monkeypatch):
    change_jax(monkeypatch, CHANGES["renamed primitives"])
    close(trace_model(looping, NAMES).jacobian(X), [[16, 0], [8, 0]])


def test_a_callback_gets_one_thread_even_in_a_program_that_cannot_be_seen(monkeypatch):
    model = jax.jit(lambda x: jax.pure_callback(np.sin, x, x, vmap_method="expand_dims"))
    assert not trace_model(model, NAMES).thread_safe
    change_jax(monkeypatch, lambda e: Altered(e, params={"jaxpr": Altered(e.params["jaxpr"])}))
    assert not trace_model(model, NAMES).thread_safe


def test_a_program_that_cannot_be_rewritten_is_used_as_it_is(monkeypatch):
    monkeypatch.setattr(jaxprs, "Var", lambda aval, new_argument: None)
    for k in (2.0, 3.0):
        model = trace_model(lambda x, k=k: k * x[0] ** 2, NAMES)
        assert not len(model.literals)
        close(model.jacobian(X)[:, 0], 2 * k * X[:, 0])


def test_indices_that_cannot_be_checked_give_a_warning(monkeypatch):
    monkeypatch.setattr(jaxprs, "Literal", None)
    with pytest.warns(uq.JaxUQWarning, match="indices cannot be checked"):
        close(uq.evaluate(lambda x: 2 * x[1], X), 2 * X[:, 1])


HEALTHY = {
    "relu": lambda x: jax.nn.relu(jax.vmap(jax.nn.relu)(x - 1)),
    "special": lambda x: jax.nn.softplus(x) + special.log_ndtr(x) + special.xlogy(x, x),
    "solve": lambda x: jnp.linalg.solve(jnp.diag(x), x) * jnp.linalg.pinv(jnp.diag(x)),
    "scan": lambda x: jax.lax.scan(lambda c, a: (jax.nn.relu(c) + a, c), 0.0, x)[0],
    "branches": lambda x: jax.lax.cond(x[0] > 0, jax.checkpoint(jnp.sin), jnp.cos, x),
    "while": looping,
    "tables": lambda x: jnp.interp(x, jnp.sort(x), x.at[0].add(1.0)),
    "nonzero": lambda x: jnp.nonzero(x, size=2)[0] + jnp.einsum("i,i->", x, jnp.empty(2)),
    "sparse": lambda x: sparse.BCOO((x, np.array([[0, 0], [1, 1]])), shape=(2, 2)) @ x,
    "ode": lambda x: odeint(lambda y, t: -y, x, jnp.arange(2.0)),
    "random": lambda x: x + jax.random.normal(jax.random.PRNGKey(0)),
    "marginal": lambda x: uq.Normal(0, 1).cdf(x),
}


@pytest.mark.parametrize("name", HEALTHY)
def test_healthy_models_are_recognised(name):
    first, second = (trace_model(lambda x: HEALTHY[name](x), NAMES) for _ in range(2))
    assert first.program == second.program and first.thread_safe
    assert first.derivative_modes == (name != "ode", name != "while")


def test_a_changed_number_or_an_unchanged_callback_does_not_compile_again():
    def model(k):
        return lambda x: k * jax.nn.relu(jax.pure_callback(np.sin, x, x, vmap_method="expand_dims"))

    uq.evaluate(model(2.0), X)
    with compilations() as names:
        close(uq.evaluate(model(3.0), X), 3 * np.sin(X))
    assert not names


def test_a_jitted_function_with_its_own_rule_does_not_compile_again():
    function = jax.jit(with_slope("custom_vjp", 2.0))
    assert trace_model(function, NAMES).program == trace_model(function, NAMES).program


def test_no_other_module_reads_jaxprs():
    internals = re.compile(r"jax\.(extend|_src)|jax\.core\.(?!Tracer)|\.eqns|debug_info|make_jaxpr")
    found = [p.name for p in (ROOT / "jaxuq").rglob("*.py") if internals.search(p.read_text())]
    assert found == ["jaxprs.py"]
