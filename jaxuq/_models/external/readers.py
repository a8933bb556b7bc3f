"""Reading a solver's output files. Whatever is missing or is not a number fails the run."""

import abc
import json
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, ClassVar

import equinox as eqx
import numpy as np

from jaxuq._core import checks
from jaxuq._core.errors import InvalidValueError, JaxUQError, listing, suggestion
from jaxuq._core.module import Module
from jaxuq._io import sheets
from jaxuq._io.numbers import readings
from jaxuq._io.tables import read_table
from jaxuq._models.external.process import STDOUT
from jaxuq._models.outcome import FailedRun

# A sign after a digit starts the next number, as in fixed columns; but three digits after a
# fraction are Fortran's exponent without its letter.
_NUMBER = re.compile(
    r"[+-]?(?:\d+\.\d*|\.\d+)[+-]\d{3}(?![\d.eEdD])|[+-]?(?:\d+\.?\d*|\.\d+)(?:[eEdDqQ][+-]?\d+)?"
)


def numbers_in(text: str) -> list[float]:
    """The numbers in a piece of output, which must hold nothing else."""
    if re.search(r"(?<![\d.eE+-])[+-]?\d+,\d", text):
        raise FailedRun(f"{text.strip()[:60]!r} may have a decimal comma. Set LC_ALL=C")
    values = []
    for word in re.split(r"[\s,;]+", text.replace("−", "-").strip().strip(",;")):
        parts = _NUMBER.findall(word)
        if not parts or "".join(parts) != word or any(p[0] not in "+-" for p in parts[1:]):
            overflow = ": the solver's field overflowed" * ("**" in word)
            raise FailedRun(f"{word[:60]!r} is not a number{overflow}")
        values += [readings(part)["."] for part in parts]
    return values


def read_text(directory: Path, file: str) -> str:
    """The text of one of the run's files, with Unix line ends."""
    data = sheets.read_bytes(existing(directory, file))
    return re.sub(r"\r\n?", "\n", sheets.decode(data, None, []))


def existing(directory: Path, file: str) -> Path:
    """The path of a file that the run should have written."""
    if not (directory / file).is_file():
        written = [path.name for path in directory.iterdir()]
        raise FailedRun(f"it wrote no file {file!r}.{suggestion(file, written)}")
    return directory / file


def inside(name: Any, what: str) -> str:
    """A file name, after a check that it lies inside the run's directory."""
    checks.instance(name, what, (str, Path), "a file name")
    if Path(name).anchor or ".." in Path(name).parts or not Path(name).parts:
        raise InvalidValueError(
            f"`{what}` must lie inside the run's own directory, so that runs cannot mix; got "
            f"{str(name)!r}."
        )
    return Path(name).as_posix()


class Reader(Module):
    """A function from a run's directory to its output.

    A reader's class name and the order of its fields are part of a command's identity in run
    stores, and must not change.
    """

    _savable: ClassVar[bool] = False

    file: str = eqx.field(static=True)

    def __call__(self, directory: Path) -> np.ndarray:
        """The output of the run in `directory`."""
        try:
            return np.asarray(self._read(Path(directory)), float)
        except JaxUQError as error:
            named = self.file in str(error)
            raise FailedRun(str(error) if named else f"in {self.file}, {error}") from None

    @abc.abstractmethod
    def _read(self, directory: Path) -> Any: ...

    def _identity(self) -> dict[str, str]:
        return {"function": f"{type(self).__name__}{tuple(vars(self).values())}"}


class ReadPattern(Reader):
    """The numbers that a regular expression's groups capture.

    A group may hold several numbers. Fortran's `1.5D+03` and `2.5-120` are read, and `*****` is a
    failure; so capture with `(\\S+)`. A group that cuts a number short is refused. One number gives
    a scalar output, and several a vector.

    Args:
        pattern: The expression, in which `^` and `$` match at every line.
        file: The file to search. The default is the program's standard output.
        match: Which match to read: "only", which fails if there are several; "first"; "last"; or
            "all", which adds a first axis.
    """

    pattern: str = eqx.field(static=True)
    match: str = eqx.field(static=True)

    def __init__(self, pattern: str, *, file: str = STDOUT, match: str = "only") -> None:
        checks.instance(pattern, "pattern", str, "a regular expression, as text")
        try:
            groups = re.compile(pattern).groups
        except re.error as error:
            raise InvalidValueError(f"`pattern` is not a regular expression: {error}.") from None
        if not groups:
            raise InvalidValueError(r"`pattern` needs a group for the number, as in 'u = (\S+)'.")
        self.file, self.pattern = inside(file, "file"), pattern
        self.match = checks.choice(match, "match", ("only", "first", "last", "all"))

    def _read(self, directory: Path) -> Any:
        text = read_text(directory, self.file)
        found = list(re.finditer(self.pattern, text, re.MULTILINE))
        if not found:
            raise FailedRun(f"nothing matches {self.pattern!r}")
        if self.match == "only" and len(found) > 1:
            raise FailedRun(
                f'{self.pattern!r} matches {len(found)} times. Choose with match="last", "first" '
                'or "all"'
            )
        chosen = {"first": found[:1], "last": found[-1:]}.get(self.match, found)
        rows = [self._numbers(match) for match in chosen]
        if len(set(map(len, rows))) > 1:
            raise FailedRun("the matches hold different counts of numbers")
        values = np.array(rows)[:, 0] if len(rows[0]) == 1 else np.array(rows)
        return values if self.match == "all" else values[0]

    def _numbers(self, match: re.Match[str]) -> list[float]:
        text, values = match.string, []
        spans = [match.span(i + 1) for i in range(len(match.groups())) if match[i + 1] is not None]
        starts, ends = ({span[side] for span in spans} for side in (0, 1))
        for start, end in spans:
            before, after = text[max(start - 2, 0) : start], text[end : end + 6]
            cut_before = start not in ends and re.match(r"[\d.]", text[start : start + 1])
            cut_after = end not in starts and re.match(r"[\d.]", text[end - 1 : end])
            if (cut_before and re.search(r"(?<!-)[-−]\Z|\d\.?\Z", before)) or (
                cut_after and re.match(r"\.?\d|[eEdD][+-]?\d|[+-]\d{3}(?![\d.])", after)
            ):
                whole = " ".join((before + text[start:end] + after).split())
                raise FailedRun(rf"the pattern takes only part of {whole!r}. Capture with (\S+)")
            values += numbers_in(text[start:end])
        return values


class ReadTable(Reader):
    """Columns of a delimited table, read as `jaxuq fit` reads one.

    Args:
        file: The name of the table in the run's directory.
        columns: One name or several. For a table without a header, positions from 0.
        row: One row's position, such as −1 for the last. The default is all, on a first axis.
    """

    columns: Any = eqx.field(static=True)
    row: int | None = eqx.field(static=True)

    def __init__(
        self, file: str, columns: str | int | Sequence[str | int], *, row: int | None = None
    ) -> None:
        self.file = inside(file, "file")
        self.columns = columns if isinstance(columns, str | int) else tuple(columns)
        if {type(column) for column in self._wanted} not in ({str}, {int}):
            raise InvalidValueError("`columns` must be all names, or all positions.")
        self.row = None if row is None else checks.count(row, "row", -(2**31))

    @property
    def _wanted(self) -> tuple[Any, ...]:
        return self.columns if isinstance(self.columns, tuple) else (self.columns,)

    def _read(self, directory: Path) -> Any:
        try:
            if isinstance(self._wanted[0], str):
                table = read_table(existing(directory, self.file), self._wanted)
                table.rows = table.rows if self.row is None else [table.rows[self.row]]
                values = table.numbers(list(map(table.find, self._wanted)))
            else:
                lines = read_text(directory, self.file).split("\n")
                rows = [_cells(line) for line in lines if line.strip()[:1] not in "#!%"]
                rows = rows if self.row is None else [rows[self.row]]
                if len(set(map(len, rows))) > 1:
                    raise FailedRun("the rows differ in their number of cells")
                values = np.array([[numbers_in(r[i])[0] for i in self._wanted] for r in rows])
            values = values[:, 0] if self._wanted is not self.columns else values[:, :]
        except IndexError:
            raise FailedRun("there is no such row or column") from None
        return values if self.row is None else values[0]


def _cells(line: str) -> list[str]:
    if ";" in line or ("," in line and not re.search(r"\d\s+[-+\d]", line)):
        return line.split(";" if ";" in line else ",")
    if re.search(r"\d *\t *\t", line):
        return line.split("\t")
    if fused := re.search(r"\S*(\*\*|\.\d*\.|[eEdD][+-]\d+\.)\S*", line):
        raise FailedRun(
            f"the fields in {fused[0][:60]!r} overflowed, so the columns cannot be told"
        )
    return re.sub(r"(?<=[\d.])(?=[+-]\d*\.)", " ", line).split()


class ReadJSON(Reader):
    """A number, or nested lists of them, in a JSON file.

    Args:
        file: The name of the file in the run's directory.
        path: The keys and positions that lead to it, as in `ReadJSON("out.json", "nodes", 3, "u")`.
    """

    path: tuple[str | int, ...] = eqx.field(static=True)

    def __init__(self, file: str, *path: str | int) -> None:
        for step in path:
            checks.instance(step, "path", (str, int), "keys and positions")
        self.file, self.path = inside(file, "file"), path

    def _read(self, directory: Path) -> Any:
        try:
            value: Any = json.loads(read_text(directory, self.file))
        except (json.JSONDecodeError, RecursionError) as error:
            raise FailedRun(f"the JSON is not valid: {error}") from None
        for step in self.path:
            try:
                value = (None if isinstance(value, str) else value)[step]  # type: ignore[index]
            except (LookupError, TypeError):
                keys = list(value) if isinstance(value, dict) else []
                known = f"; the keys there are {listing(keys)}" * bool(keys)
                raise FailedRun(f"there is no entry {step!r}{known}") from None
        leaves = np.array(value, object).ravel()
        if not len(leaves) or not all(type(leaf) in (int, float) for leaf in leaves):
            raise FailedRun(f"{json.dumps(value)[:60]} is not a number or an array of them")
        return value
