"""The [model] table of a study: formulas, a Python function, a command, or a table of runs."""

import contextlib
import dataclasses
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

import jaxuq as uq
from jaxuq._cli import files
from jaxuq._cli.study.code import PythonModel
from jaxuq._cli.study.formulas import Formula
from jaxuq._cli.study.sections import Section
from jaxuq._cli.study.variables import Variables
from jaxuq._cli.study.workers import Workers
from jaxuq._core import checks
from jaxuq._core.arrays import bad_rows, namespace
from jaxuq._core.diagnostics import collecting, report, warn
from jaxuq._core.errors import InvalidValueError, import_extra, listing
from jaxuq._core.module import replace
from jaxuq._io.tables import TABLE_OPTIONS
from jaxuq._models.external.command import UNUSED_VARIABLES
from jaxuq._models.traced import is_traceable, trace_model

_RUNNING = ("workers", "scheduler", "store", "on_failure", "retry_failed", "resolution")
_PROCESS = ("files", "directory", "keep", "timeout", "retries", "environment", *_RUNNING)
_DAKOTA = ("gradients", "aprepro", "integers", "parameters_file", "results_file")
_KEYS = {
    "formula": ("output",),
    "formulas": (),
    "python": ("outputs", "jax", *_RUNNING),
    "command": ("outputs", "templates", "markers", *_PROCESS),
    "dakota": ("outputs", *_DAKOTA, *_PROCESS),
    "table": ("outputs", "columns", "drop_invalid", *TABLE_OPTIONS),
}


@dataclasses.dataclass
class StudyModel:
    """A model with a vector of named outputs.

    Attributes:
        function: A JAX function or a `BlackBox`, of `(design, x)` if `design` has names; or None
            if there is only a `table` of runs, `(x, y)`.
    """

    description: str
    design: tuple[str, ...]
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    function: Any
    table: tuple[np.ndarray, np.ndarray] | None = None

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the design variables, inputs and outputs, which formulas may use."""
        return *self.design, *self.inputs, *self.outputs

    @property
    def is_external(self) -> bool:
        """Whether the model is a command or untraced Python code, whose runs are stored."""
        return not is_traceable(self.function)

    def derive(self, function: Any, formulas: Sequence[Formula], design: Any = None) -> Any:
        """The model that applies `formulas` to the outputs of `function`, which is this model, or
        this model or its surrogate at the fixed `design`."""

        def derived(y: Any, *call: Any) -> Any:
            parts = (design, *call)[-2:] if self.design else call
            values = [vector[i] for vector in (*parts, y) for i in range(len(vector))]
            named = dict(zip(self.names, values, strict=True))
            return namespace(values).stack([formula(named) for formula in formulas])

        if not is_traceable(function):
            return function.then(derived)
        return lambda *call: derived(function(*call), *call)

    def at(self, design: np.ndarray) -> Any:
        """The model at a fixed design, as a function of `x` alone."""
        if not self.design:
            return self.function
        if self.is_external:
            return replace(self.function, _design=(design,))
        return lambda x: self.function(design, x)


@dataclasses.dataclass
class Storage:
    """The folder of a study's results, and whether its run store accepts a changed model."""

    results: Path
    accept_changes: bool


def read_model(section: Section, variables: Variables, storage: Storage) -> StudyModel:
    """Check the table, and build the model without running it."""
    kinds = [kind for kind in _KEYS if kind in section]
    if len(kinds) != 1:
        section.allow(*dict.fromkeys(key for kind, own in _KEYS.items() for key in (kind, *own)))
        raise InvalidValueError(f"[model] needs exactly one of {listing(list(_KEYS))}.")
    kind = kinds[0]
    section.allow(kind, *_KEYS[kind])
    names = tuple(variables.bounds), tuple(variables.marginals)
    if kind != "table" and not variables.marginals:
        raise InvalidValueError("[inputs] is missing. Give each input a distribution or a number.")
    with section.naming_errors():
        if kind == "table":
            model = _from_table(section, *names)
        elif kind.startswith("formula"):
            model = _from_formulas(section, *names)
        else:
            read = _from_python if kind == "python" else _from_command
            model = read(section, *names, _black_box_options(section, names[1], storage), storage)
        if not model.outputs or len(set(model.names)) < len(model.names):
            raise InvalidValueError("there must be outputs, each with a name of its own.")
        if kind != "table" and not model.is_external:
            trace_model(model.at(variables.centre), model.inputs)
    return model


def _black_box_options(
    section: Section, inputs: tuple[str, ...], storage: Storage
) -> dict[str, Any]:
    """The options that every `BlackBox` takes."""
    checks.count(section.get("workers", int, 1), "workers")
    section.get("scheduler", str, "")
    if "workers" in section and "scheduler" in section:
        raise InvalidValueError("give `workers` or `scheduler`, not both.")
    store = uq.RunStore(
        section.path("store") if "store" in section else storage.results / "runs.db",
        retry_failed=section.get("retry_failed", bool, True),
        accept_changes=storage.accept_changes,
    )
    steps = Section({}, "", section.folder)
    if section.get("resolution", (dict, str), {}) != "measure":
        steps = section.section("resolution").allow(*inputs)
    return {
        "store": store,
        "on_failure": section.get("on_failure", str, "raise"),
        "resolution": [steps.get(name, float, 0) for name in inputs] if steps.values else None,
    }


def executor(section: Section, stack: contextlib.ExitStack) -> Any:
    """The executor that runs the model, or None. It is shut down when the `stack` closes."""
    if "scheduler" in section:
        try:
            client = import_extra("distributed", "dask").Client(section.get("scheduler", str))
        except OSError as error:
            raise InvalidValueError(
                f"{section.where('scheduler')} does not answer: {error}"
            ) from None
        return stack.enter_context(client)
    if (workers := section.get("workers", int, 1)) == 1:
        return None
    return stack.enter_context((Workers if "python" in section else ThreadPoolExecutor)(workers))


def _from_formulas(
    section: Section, design: tuple[str, ...], inputs: tuple[str, ...]
) -> StudyModel:
    if "formula" in section:
        output = section.get("output", str, "y")
        texts = {output: (section.get("formula", str), section.where("formula"))}
    else:
        listed = section.section("formulas")
        texts = {name: (listed.get(name, str), listed.where(name)) for name in listed}
    formulas: dict[str, Formula] = {}
    for name, (text, where) in texts.items():
        formulas[name] = Formula(text, (*design, *inputs, *formulas), where)

    def function(*call: Any) -> Any:
        values = dict(zip((*design, *inputs), (v for vector in call for v in vector), strict=True))
        for name, formula in formulas.items():
            values[name] = formula(values)
        return namespace(call).stack([values[name] for name in formulas])

    description = "; ".join(f"{name} = {formula.text}" for name, formula in formulas.items())
    return StudyModel(description, design, inputs, tuple(formulas), function)


def _from_python(
    section: Section,
    design: tuple[str, ...],
    inputs: tuple[str, ...],
    box_options: dict[str, Any],
    storage: Storage,
) -> StudyModel:
    text, outputs = section.get("python", str), tuple(section.texts("outputs", ["y"]))
    function: Callable[..., Any] = PythonModel.read(text, section.folder, design, inputs, outputs)
    if section.get("jax", bool, False):
        section.allow("python", "outputs", "jax")
    else:
        function = uq.BlackBox(function, **box_options)
    return StudyModel(text, design, inputs, outputs, function)


def _reader(section: Section) -> Callable[[Path], Any]:
    section.allow("file", "pattern", "match", "column", "row", "json")
    reader: Any
    if "pattern" in section:
        options = section.options(uq.ReadPattern, ("pattern",))
        reader = uq.ReadPattern(section.get("pattern", str), **options)
    elif "column" in section:
        section.allow("file", "column", "row")
        column = section.get("column", (str, int))
        reader = uq.ReadTable(section.get("file", str), column, row=section.get("row", int, -1))
    elif "json" in section:
        path = section.allow("file", "json").get("json", (list, str))
        reader = uq.ReadJSON(section.get("file", str), *([path] if isinstance(path, str) else path))
    else:
        raise InvalidValueError(
            f"{section.where()} needs a `pattern`, a `column` or a `json` path."
        )
    return _OneNumber(reader)


@dataclasses.dataclass(frozen=True)
class _OneNumber:
    """A reader whose output must be a single number."""

    reader: Any

    @property
    def file(self) -> str:
        return self.reader.file

    def _identity(self) -> dict[str, str]:
        return self.reader._identity()

    def __call__(self, directory: Path) -> Any:
        if (values := self.reader(directory)).size != 1:
            raise InvalidValueError(f"an output is one number, but {self.file} gave {values.size}")
        return values


def _from_command(
    section: Section,
    design: tuple[str, ...],
    inputs: tuple[str, ...],
    box_options: dict[str, Any],
    storage: Storage,
) -> StudyModel:
    passed = ("keep", "timeout", "retries", "markers", "environment", *_DAKOTA)
    options = box_options | {key: section.values[key] for key in passed if key in section}
    section.get("environment", dict, {})
    directory = section.path("directory") if "directory" in section else storage.results / "runs"
    options |= {"design": design, "files": section.texts("files", []), "directory": directory}
    if "scheduler" in section:  # The program need not be on this machine.
        options["executor"] = _PendingClient()
    words = section.get("dakota" if "dakota" in section else "command", list)
    with contextlib.chdir(section.folder), collecting() as diagnostics:
        if "dakota" in section:
            outputs = tuple(section.texts("outputs", ["response_fn_1"]))
            function = uq.Command.dakota(words, inputs, outputs=outputs, **options)
            function = function.then(_as_vector) if len(outputs) == 1 else function
        else:
            listed = section.section("outputs")
            read, outputs = {name: _reader(listed.section(name)) for name in listed}, tuple(listed)
            if not read:
                raise InvalidValueError("[model.outputs] must say where each output is read.")
            templates = section.get("templates", (list, dict), [])
            function = uq.Command(words, inputs, read=read, templates=templates, **options)
    # An input without a marker may serve a limit state. `Plan.read` sees the whole study.
    report(d for d in diagnostics if not d.message.startswith(UNUSED_VARIABLES))
    return StudyModel(" ".join(words), design, inputs, outputs, function)


class _PendingClient:
    """Stands in for a Dask client until the study runs."""

    submit = None


def _as_vector(y: Any, *call: Any) -> Any:
    return y.reshape(1)


def _from_table(section: Section, design: tuple[str, ...], inputs: tuple[str, ...]) -> StudyModel:
    if design:
        raise InvalidValueError("a table cannot be run at new designs, so [design] cannot use it.")
    if inputs and "columns" in section:
        raise InvalidValueError("give [inputs] or `columns`, not both.")
    outputs = tuple(section.texts("outputs"))
    table = section.table("table", [*inputs, *outputs])
    last = list(map(table.find, outputs))
    others = [name for i, name in enumerate(table.names) if name and i not in last]
    inputs = inputs or tuple(section.texts("columns", others))
    columns = [*map(table.find, inputs), *last]
    values = files.complete_rows(table, columns, section.get("drop_invalid", bool, False))
    for note in table.notes:
        warn(note)
    x, y = np.split(np.delete(values, bad_rows(values), axis=0), [len(inputs)], axis=1)
    description = f"{len(x):,} runs in {os.path.basename(table.source)}"
    return StudyModel(description, (), inputs, outputs, None, (x, y))


def unused_variables(model: StudyModel) -> set[str]:
    """The variables for which no template or argument of a command has a marker."""
    if not isinstance(model.function, uq.Command):
        return set()
    solver: Any = model.function.function
    marked = (part.names for part in (*solver.arguments, *dict(solver.templates).values()))
    return {*model.design, *model.inputs}.difference(*marked)
