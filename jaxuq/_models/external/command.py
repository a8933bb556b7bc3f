"""An executable as a model."""

import dataclasses
import os
import shutil
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, Self

from jaxuq._core import checks
from jaxuq._core.diagnostics import warn
from jaxuq._core.errors import InvalidTypeError, InvalidValueError, listing
from jaxuq._core.module import replace
from jaxuq._io.files import MissingFileError, PathLike
from jaxuq._models.blackbox import BlackBox
from jaxuq._models.external import dakota
from jaxuq._models.external.readers import inside
from jaxuq._models.external.solver import Solver
from jaxuq._models.external.templates import Template, read_template
from jaxuq._models.store import RunStore

Read = Callable[[Path], Any]

UNUSED_VARIABLES = "No template or argument has a marker for"


class Command(BlackBox):
    """A program as a model. Each run gets a new directory, with its input files and its logs.

    Markers such as `{{E}}`, in templates and in arguments, are replaced by the point's values with
    17 digits. `{{E:.6e}}`, `{{E:10.3f}}` or `{{n:d}}` choose a format. It is a `BlackBox`.

    Args:
        arguments: The program and its arguments, as a list. No shell sees them.
        inputs: The `Inputs`, or their names.
        read: `ReadPattern`, `ReadTable`, `ReadJSON`, or a function of the run's directory. A list
            or a dict of those joins their outputs into one vector.
        templates: Files with markers: a list, or a dict from the name in the run's directory to
            the template. In a list, a suffix ".template" is dropped.
        files: Files and folders to copy into each directory as they are.
        design: The names of design variables, which makes it a model of `(design, x)`.
        directory: Where the runs' directories are made.
        keep: What stays of a successful run: "all", its "logs", or with "failed" nothing. A failed
            run is always kept whole.
        timeout: The seconds after which the program and its child processes are terminated.
        retries: The number of further attempts at a failed run, each in a new directory.
        environment: Variables to add to the program's environment.
        markers: The texts that open and close a marker.
        executor: See `BlackBox`, also for the remaining options. A thread pool is enough, since
            the work is done in other processes.

    Examples:
        >>> import sys
        >>> arguments = [sys.executable, "-c", "print('area =', {{b}} * {{h}})"]
        >>> model = uq.Command(arguments, ["b", "h"], read=uq.ReadPattern(r"area = (\\S+)"))
        >>> print(uq.evaluate(model, [[2, 3], [4, 5]]))
        [ 6. 20.]
    """

    def __init__(
        self,
        arguments: Sequence[PathLike],
        inputs: Any,
        *,
        read: Read | Sequence[Read] | Mapping[str, Read],
        templates: Sequence[PathLike] | Mapping[str, Any] = (),
        files: Sequence[PathLike] = (),
        design: Sequence[str] = (),
        directory: PathLike = "runs",
        keep: str = "all",
        timeout: float | None = None,
        retries: int = 0,
        environment: Mapping[str, Any] | None = None,
        markers: tuple[str, str] = ("{{", "}}"),
        executor: Any = None,
        store: RunStore | PathLike | None = None,
        resolution: Any = None,
        on_failure: str = "raise",
        progress: bool | None = None,
    ) -> None:
        words = _paths(arguments, "arguments", 'a list such as ["solver", "-i", "job"]')
        names, variables = _names(inputs, "inputs"), _names(design, "design")
        every = (*variables, *names)
        if not words or not names or len(set(every)) < len(every):
            raise InvalidValueError(
                "A command needs `arguments`, and `inputs` with distinct names."
            )
        if isinstance(markers, str) or len(markers) != 2 or not all(markers):
            raise InvalidValueError('`markers` must be a pair such as ("<<", ">>").')
        readers = _readers(read)
        parsed = [Template.parse(word, every, markers, f"Argument {word[:60]!r}") for word in words]
        filled = _templates(templates, every, markers)
        used = set().union(*(t.names for t in (*parsed, *filled.values())))
        if not used:
            raise InvalidValueError(
                f"No template or argument has a marker such as {every[0].join(markers)}, so every "
                "run would be the same."
            )
        if unused := [name for name in every if name not in used]:
            warn(f"{UNUSED_VARIABLES} {listing(unused)}.")
        copied = _files(files, Path(directory).absolute())
        present = {*filled, *(path.name for path in copied)}
        for name in (name for reader in readers if (name := getattr(reader, "file", "")) in filled):
            raise InvalidValueError(f"{name!r} is both a template and an output. Rename one.")
        uncopied = [w for w in words[1:] if w not in present and not os.path.isabs(w)]
        uncopied = [word for word in uncopied if os.path.isfile(word)]
        solver = Solver(
            arguments=tuple(parsed),
            program=_program(words[0], present, executor) if not parsed[0].names else None,
            names=names,
            design=variables,
            outputs=tuple(map(str, read)) if isinstance(read, Mapping) else (),
            templates=tuple(filled.items()),
            files=copied,
            read_in_place=tuple(w for w in words[1:] if os.path.isabs(w) and os.path.isfile(w)),
            readers=readers,
            joins=not callable(read),
            directory=Path(directory).absolute(),
            keep=checks.choice(keep, "keep", ("all", "logs", "failed")),
            timeout=None if timeout is None else float(checks.positive(timeout, "timeout")),
            retries=checks.count(retries, "retries", 0),
            environment=tuple(sorted((k, str(v)) for k, v in (environment or {}).items())),
            hint=f". If it needs {listing(uncopied)}, list that in `files`" * bool(uncopied),
        )
        options = {"resolution": resolution, "on_failure": on_failure, "progress": progress}
        super().__init__(solver, executor=executor, store=store, **options)

    @classmethod
    def dakota(
        cls,
        driver: Sequence[PathLike],
        inputs: Any,
        *,
        outputs: Sequence[str] = ("response_fn_1",),
        gradients: bool = False,
        aprepro: bool = False,
        integers: Sequence[str] = (),
        parameters_file: str = "params.in",
        results_file: str = "results.out",
        **options: Any,
    ) -> Self:
        """An analysis driver written for Dakota, which is called with the names of the two files.

        Args:
            driver: The program and its own arguments.
            inputs: The `Inputs`, or their names, which are Dakota's descriptors.
            outputs: The descriptors of the responses. One gives a scalar, and several a vector.
            gradients: Whether the driver gives gradients when the active set vector asks for them.
            aprepro: Whether the parameters file has the APREPRO format.
            integers: The variables that the driver reads as integers. The others are written as
                reals, of which C's `atoi` would read one digit.
            parameters_file: The name of the file that the driver reads.
            results_file: The name of the file that the driver writes.
            options: The options of `Command`, such as `files` for what the driver needs.
        """
        names, responses = _names(inputs, "inputs"), _names(outputs, "outputs")
        design = _names(options.get("design", ()), "design")
        for name in (n for n in (*design, *names, *responses) if len(n.split()) != 1):
            raise InvalidValueError(f"Dakota's files cannot hold the name {name!r}, with spaces.")
        for name in (whole := _names(integers, "integers")):
            checks.position(name, (*design, *names), "variable")
        parameters = dakota.Parameters(design, names, responses, dakota.VALUE, bool(aprepro), whole)
        results_file = inside(results_file, "results_file")
        results = dakota.Results(results_file, responses, len(names), len(design), False)
        words = _paths(driver, "driver", 'a list such as ["./driver.sh"]')
        arguments, templates = (
            [*words, parameters_file, results_file],
            {parameters_file: parameters},
        )
        model = cls(arguments, names, read=results, templates=templates, **options)
        solver: Any = model.function
        solver = dataclasses.replace(solver, outputs=responses, hint=solver.hint * (len(words) > 1))
        asking = ((parameters_file, parameters._replace(request=dakota.WITH_GRADIENT)),)
        gradient_solver = dataclasses.replace(
            solver, templates=asking, readers=(replace(results, gradients=True),)
        )
        return replace(model, function=solver, gradient=gradient_solver if gradients else None)

    def _facts(self) -> dict[str, Any]:
        solver: Any = self.function
        return {"program": str(solver.arguments[0].pieces[0]), "inputs": listing(solver.names)}


def _names(names: Any, what: str) -> tuple[str, ...]:
    if isinstance(names, str) or not hasattr(names, "__iter__"):
        raise InvalidTypeError(f"`{what}` must be a list of names; got {names!r}.")
    for name in (names := tuple(names)):
        checks.instance(name, what, str, "a list of names")
    return names


def _paths(paths: Any, what: str, example: str) -> list[str]:
    checks.instance(paths, what, (list, tuple), example)
    for path in paths:
        checks.instance(path, what, (str, os.PathLike), f"{example}, of texts")
    return list(map(os.fspath, paths))


def _readers(read: Any) -> tuple[Read, ...]:
    several = read.values() if isinstance(read, Mapping) else read
    readers = tuple(several) if isinstance(read, Mapping | list | tuple) else (read,)
    if not readers or not all(map(callable, readers)):
        raise InvalidTypeError(
            "`read` must be a reader such as `uq.ReadPattern(...)`, a function of the run's "
            "directory, or a list or dict of those."
        )
    return readers


def _templates(templates: Any, names: Sequence[str], markers: tuple[str, str]) -> dict[str, Any]:
    if not isinstance(templates, Mapping):
        paths = _paths(templates, "templates", "a list or a dict of files")
        templates = {Path(path).name.removesuffix(".template"): path for path in paths}
        if len(templates) < len(paths):
            raise InvalidValueError("Two `templates` have one name. Give a dict of names to files.")
    return {
        inside(name, "templates"): source
        if isinstance(source, dakota.Parameters)
        else Template.parse(read_template(source), names, markers, os.fspath(source))
        for name, source in templates.items()
    }


def _files(files: Any, directory: Path) -> tuple[Path, ...]:
    paths = tuple(Path(os.path.abspath(p)) for p in _paths(files, "files", "a list of files"))
    for path in paths:
        if not path.exists():
            raise MissingFileError(f"`files` lists {path}, which does not exist.")
        if directory.resolve().is_relative_to(path.resolve()):
            raise InvalidValueError(f"`files` lists {path}, which holds the runs' own `directory`.")
    if len({path.name for path in paths}) < len(paths):
        raise InvalidValueError("Two `files` have one name, so one would overwrite the other.")
    return paths


def _program(word: str, present: set[str], executor: Any) -> str | None:
    """The full path of the program. It is left to the run if that has its own copy, or if only
    the workers have it."""
    if os.path.normpath(word) in present and os.path.dirname(word):
        return None
    if found := shutil.which(word) or shutil.which(os.path.join(os.curdir, word)):
        return os.path.abspath(found)
    if os.path.isfile(word):
        raise InvalidValueError(
            f"{word} is not executable. Allow that with `chmod +x`, or name its interpreter first."
        )
    if executor is None or type(executor).__module__.startswith("concurrent."):
        split = " Give each argument as an item of its own." * (" " in word)
        raise MissingFileError(f"There is no program {word!r} here or on the PATH.{split}")
    return None
