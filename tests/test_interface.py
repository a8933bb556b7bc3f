"""Whatever is public stays supported, so every change to it must be deliberate.

After one, write the list again with `python -m tests.test_interface`.
"""

import dataclasses
import inspect

import jaxuq as uq
from tests.helpers import ROOT, run_python

PINNED = ROOT / "tests" / "fixtures" / "interface.txt"


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    return str(inspect.Signature(bare))


def describe(name, value):
    if inspect.ismodule(value):
        for member in sorted(value.__all__):
            yield from describe(f"{name}.{member}", getattr(value, member))
    elif isinstance(value, type) and dataclasses.is_dataclass(value):
        fields = {field.name for field in dataclasses.fields(value)}
        # Results and surrogates hold private fields, and come from a verb or from `fit`.
        built_by_users = "_" not in {
            parameter[0] for parameter in inspect.signature(value).parameters
        }
        yield name + signature(value) * built_by_users
        for member in sorted(m for m in fields | set(dir(value)) if not m.startswith("_")):
            attribute = getattr(value, member, None)
            yield f"{name}.{member}{signature(attribute) if callable(attribute) else ''}"
    elif value in (uq.RunStore, uq.PosteriorDensity, uq.RBDOProblem):
        yield name + signature(value)
        for member, attribute in sorted(vars(value).items()):
            if not member.startswith("_"):
                yield f"{name}.{member}{signature(attribute) if callable(attribute) else ''}"
    elif value is uq.Status:
        yield from (f"{name}.{status.name} = {status.value}" for status in uq.Status)
    else:
        yield name + (signature(value) if inspect.isfunction(value) else "")


def listing():
    return "\n".join(describe("uq", uq)) + "\n"


def test_the_public_names_and_signatures_are_pinned():
    assert listing().splitlines() == PINNED.read_text().splitlines()
    assert {name for name in vars(uq) if not name.startswith("_")} <= set(uq.__all__)


def test_importing_turns_on_float64_and_nothing_else():
    script = """
import sys, jax
before = dict(jax.config.values)
import jaxuq
print([name for name, value in jax.config.values.items() if before.get(name, value) != value])
print([m for m in ("matplotlib", "numpyro", "optax", "pandas", "scipy.stats") if m in sys.modules])
"""
    assert run_python(script) == "['jax_enable_x64']\n[]\n"


def test_float32_is_respected_and_works():
    script = """
import jaxuq as uq
inputs = uq.Inputs([uq.LogNormal(mean=2, cv=0.1), uq.Gamma(mean=3, std=1)])
x = inputs.sample(40, method="lhs", key=0)
pce = uq.PCE.fit(x, x[:, 0] * x[:, 1], inputs, degree=3)
print(x.dtype, round(float(pce.mean), 2), round(float(uq.propagate(pce, inputs).mean), 2))
"""
    assert run_python(script, JAX_ENABLE_X64="0") == "float32 6.0 6.0\n"


if __name__ == "__main__":
    PINNED.write_text(listing())
