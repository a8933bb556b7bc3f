"""The rules of docs/development.md that import-linter cannot check."""

import ast
import collections
import graphlib
import re

from tests.helpers import ROOT

SOURCES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(
        ".__init__"
    ): path.read_text()
    for path in (ROOT / "jaxuq").rglob("*.py")
}
NODES = {module: list(ast.walk(ast.parse(text))) for module, text in SOURCES.items()}


def package(module):
    return [*module.split("."), ""][1]


def imported(module):
    """The modules of jaxuq that it imports, also inside functions and only for annotations."""
    for node in NODES[module]:
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names if alias.name in SOURCES)
        elif isinstance(node, ast.ImportFrom) and node.module in SOURCES:
            members = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (member if member in SOURCES else node.module for member in members)


def test_no_modules_import_each_other():
    graphlib.TopologicalSorter({module: set(imported(module)) for module in SOURCES}).prepare()


def test_algorithms_ask_a_model_what_it_can_do_and_not_what_it_is():
    def tests_for_a_black_box(node):
        is_test = isinstance(node, ast.Call) and getattr(node.func, "id", "") == "isinstance"
        return is_test and "BlackBox" in ast.unparse(node.args[1])

    found = {package(m) for m, nodes in NODES.items() if any(map(tests_for_a_black_box, nodes))}
    assert found <= {"_models", "_cli"}


def test_one_module_leans_on_the_internals_of_jax():
    internals = re.compile(
        r"jax\.(extend|core(?!\.Tracer)|_src|interpreters|make_jaxpr)\b|\.eqns\b|debug_info"
    )
    assert [m for m, text in SOURCES.items() if internals.search(text)] == ["jaxuq._models.jaxprs"]


def test_private_members_that_other_packages_use_are_declared():
    homes, used = collections.defaultdict(set), collections.defaultdict(set)
    for module, nodes in NODES.items():
        for node in nodes:
            for member in node.body if isinstance(node, ast.ClassDef) else ():
                name = getattr(member, "name", None) or getattr(
                    getattr(member, "target", 0), "id", 0
                )
                homes[name].add(package(module))
            if isinstance(node, ast.Attribute) and re.match("_[a-z]", node.attr):
                if isinstance(node.ctx, ast.Store):
                    homes[node.attr].add(package(module))
                is_own = getattr(node.value, "id", "") in ("self", "cls")
                used[node.attr] |= set() if is_own else {package(module)}
    foreign = {name for name, users in used.items() if homes[name] and users - homes[name]}
    page = (ROOT / "docs" / "development.md").read_text()
    table = page.partition("## Internal interfaces")[2].partition("\n## ")[0]
    assert foreign == set(re.findall(r"`(_\w+)`", table))


def test_every_numerical_area_is_tested_with_the_optimisations_that_users_have():
    marked = {
        path.parent.name
        for path in ROOT.glob("tests/*/test_*.py")
        if "pytest.mark.optimised" in path.read_text()
    }
    areas = {package(module).lstrip("_") for module in SOURCES if module.count(".") > 1}
    assert areas - marked <= {"archive", "cli", "io", "plot", "problems"}
