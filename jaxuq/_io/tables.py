"""Reading tables of runs as people save them. An error names the line and its cause."""

import csv
import dataclasses
import io
import itertools
import os
import re
import unicodedata
from collections.abc import Iterable, Sequence

import numpy as np

from jaxuq._core.errors import FileFormatError, listing, suggestion
from jaxuq._io import sheets
from jaxuq._io.files import PathLike
from jaxuq._io.numbers import Cell, column_mark, is_missing, marks_shown, readings
from jaxuq._io.sheets import Row

TABLE_OPTIONS = ("sheet", "encoding", "decimal")
"""The options of `read_table`, which commands and study files pass on."""

_SAMPLE_ROWS = 300
"""The leading rows from which the delimiter and the header are inferred, to bound the work."""

_FOOTER_ROWS = 6
"""The last rows that are checked for column totals, and the fewest rows that one may sum up."""

_TOTAL_TOLERANCE = 1e-3
"""The relative tolerance of that check, which allows for totals that were rounded."""

_SUMMARY_ROW = re.compile(
    r"((grand|sub) ?)?(totals?|sum|mean|average|avg|median|min|max|st?d\.? ?(dev)?)[.:]?",
    re.I,
)


def _text(cell: Cell) -> str:
    return cell if isinstance(cell, str) else f"{cell:.17g}"


def _loose(name: str) -> str:
    """A name without the differences that typing makes: case, spacing and Unicode form."""
    return re.sub(r"[\s_]+", " ", unicodedata.normalize("NFKC", name).casefold()).strip("# ")


@dataclasses.dataclass
class Table:
    """Named columns of cells.

    Attributes:
        source: The file, for messages.
        names: The header. A column without a name has "".
        rows: The rows under it, each as long as the header.
        decimal: The decimal mark, if the user gave one.
        notes: What was assumed or skipped in reading, for the user to see.
    """

    source: str
    names: list[str]
    rows: list[Row]
    decimal: str | None
    notes: list[str]

    def error(self, message: str) -> FileFormatError:
        """An error whose message starts with the name of the file."""
        return FileFormatError(f"{self.source}: {message}")

    def has(self, name: str) -> bool:
        """Whether there is a column that `find` would match."""
        return _loose(name) in map(_loose, self.names)

    def find(self, name: str) -> int:
        """The column with this name, or failing that with this name in another case or spacing."""
        found = [i for i, known in enumerate(self.names) if known == name]
        found = found or [i for i, known in enumerate(self.names) if _loose(known) == _loose(name)]
        if len(found) > 1:
            places = listing([i + 1 for i in found])
            raise self.error(f"columns {places} are all called {name!r}. Rename them.")
        if not found:
            names = list(filter(None, self.names))
            raise self.error(
                f"there is no column {name!r}; the columns are {listing(names, 30)}."
                + suggestion(name, names)
            )
        return found[0]

    def numbers(self, columns: Sequence[int]) -> np.ndarray:
        """These columns as an array `(n, len(columns))`, with NaN where a value is missing."""
        parsed = [[readings(row.cells[column]) for row in self.rows] for column in columns]
        shown = [marks_shown(column) for column in parsed]
        out = np.full((len(self.rows), len(columns)), np.nan)
        for k, column in enumerate(columns):
            mark = self.decimal or column_mark(parsed[k], set().union(*shown))
            for i, (row, values) in enumerate(zip(self.rows, parsed[k], strict=True)):
                if values:
                    out[i, k] = self._choose(values, mark, row, column)
                elif not is_missing(row.cells[column]):
                    cure = "" if any(parsed[k]) else " To leave the column out, use `--ignore`."
                    raise self._bad_cell(row, column, f"is not a number.{cure}")
        self._refuse_totals(out)
        return out

    def _refuse_totals(self, values: np.ndarray) -> None:
        """Refuse a row near the end that sums up those above it, whatever it is labelled."""
        for i in range(
            max(len(values) - _FOOTER_ROWS, _FOOTER_ROWS), len(values) if values.shape[1] > 1 else 0
        ):
            above = values[:i]
            with np.errstate(all="ignore"):
                for what, row in (("sums", above.sum(0)), ("deviations", above.std(0, ddof=1))):
                    if row.all() and np.allclose(values[i], row, rtol=_TOTAL_TOLERANCE, atol=0):
                        line = self.rows[i].line
                        raise self.error(f"line {line} holds the columns' {what}. Delete it.")

    def _choose(self, values: dict[str, float], mark: str | None, row: Row, column: int) -> float:
        if self.decimal and self.decimal not in values:
            raise self._bad_cell(row, column, f"is not a number with `--decimal {self.decimal}`.")
        if len(set(values.values())) == 1:
            return next(iter(values.values()))
        if mark is not None:
            return values[mark]
        raise self._bad_cell(
            row,
            column,
            f"could be {values[',']:g} or {values['.']:g}. Give `--decimal ,` or `--decimal .`",
        )

    def _bad_cell(self, row: Row, column: int, problem: str) -> FileFormatError:
        shown = _text(row.cells[column])[:60]
        return self.error(f"line {row.line}, column {self.names[column]!r}: {shown!r} {problem}")


def _header_position(rows: Sequence[Row], wanted: Sequence[str]) -> tuple[int, int]:
    """Where the header is, and how many of the wanted names it has.

    It is the row with the most wanted names; among equals, one as wide as the numbers, and
    then with the most words. A title is therefore skipped.
    """
    loose = set(map(_loose, wanted))

    def extent(row: Row) -> int:
        return max(i for i, cell in enumerate(row.cells) if cell != "")

    extents = [extent(row) for row in rows[:_SAMPLE_ROWS] if any(map(readings, row.cells))]
    usual = max(extents, key=extents.count, default=0)

    def score(row: Row) -> tuple[int, bool, int]:
        words = [c for c in row.cells if c != "" and not readings(c) and not is_missing(c)]
        return (
            len(loose & {_loose(_text(cell)) for cell in row.cells}),
            bool(words) and extent(row) == usual,
            len(words),
        )

    scores = list(map(score, rows[:_SAMPLE_ROWS]))
    return (scores.index(max(scores)), max(scores)[0]) if scores else (0, 0)


def _split(text: str, wanted: Sequence[str]) -> list[Row]:
    """The rows, under the delimiter that gives the wanted header above the most numbers."""

    def score(delimiter: str) -> tuple[int, float, float, int]:
        try:
            rows = list(itertools.islice(sheets.text_rows(text, delimiter), _SAMPLE_ROWS))
        except FileFormatError:
            return -1, 0, 0, 0
        header, matches = _header_position(rows, wanted)
        body = rows[header + 1 :] or rows
        if not rows:
            return 0, 0, 0, 0
        width = len(rows[header].cells)
        aligned = np.mean([len(row.cells) == width for row in body])
        numeric = np.mean([bool(readings(cell)) for row in body for cell in row.cells])
        return matches, float(aligned * numeric), float(numeric), width

    delimiter = sheets.declared_delimiter(text) or max(sheets.DELIMITERS, key=score)
    rows = list(sheets.text_rows(text, delimiter))
    for row in rows if delimiter == " " else ():
        if row.cells[0] == "#" and any(_loose(_text(c)) in map(_loose, wanted) for c in row.cells):
            del row.cells[0]  # NumPy's `savetxt` writes its header as a comment.
    return rows


def _pick_sheet(
    data: bytes, sheet: str | None, wanted: Sequence[str], notes: list[str]
) -> list[Row]:
    """The rows of the first sheet that has the wanted columns, or else of the first with any."""
    fallback: list[Row] = []
    for title, rows in sheets.workbook_sheets(data, sheet):
        if _header_position(rows, wanted)[1]:
            notes += [f"Sheet {title!r} was read; `--sheet` chooses another."] * (sheet is None)
            return rows
        fallback = fallback or rows
    return fallback


def _body(header: Row, rows: Iterable[Row], is_text: bool, notes: list[str]) -> list[Row]:
    width = len(header.cells)
    body: list[Row] = []
    while header.cells[width - 1] == "":
        width -= 1
    for row in rows:
        has_numbers = any(map(readings, row.cells))
        first = _text(row.cells[0])
        if row.cells == header.cells:  # Where files were joined.
            continue
        # Beside numbers, "#7" may be a run's label and "#N/A" a failed value.
        if re.match(r"//|#+( |$)" if has_numbers else r"//|#", first) and not is_missing(first):
            notes += [f"Line {row.line} is a comment and was passed over."] * has_numbers
            continue
        if not has_numbers and not body:
            notes.append(f"Line {row.line}, under the header, has no numbers and was passed over.")
            continue
        if isinstance(label := row.cells[0], str) and _SUMMARY_ROW.fullmatch(label):
            raise FileFormatError(f"line {row.line} is a {label!r} row, not a run. Delete it.")
        if (is_text and len(row.cells) < width) or any(cell != "" for cell in row.cells[width:]):
            raise FileFormatError(
                f"line {row.line} has {len(row.cells)} cells, but the header on line "
                f"{header.line} names {width}."
                + (" Are commas used both between and within numbers?" * (len(row.cells) > width))
            )
        body.append(Row(row.line, (row.cells + [""] * width)[:width]))
    if not body:
        raise FileFormatError(
            f"there are no rows of numbers under the header on line {header.line}."
        )
    return body


def read_table(
    path: PathLike,
    wanted: Sequence[str],
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Table:
    """Read a CSV file or an xlsx workbook whose header has some of the `wanted` names."""
    data, source = sheets.read_bytes(path), os.fspath(path)
    notes: list[str] = []
    is_text = not data.startswith(b"PK\x03\x04")
    try:
        if is_text:
            rows = _split(sheets.decode(data, encoding, notes), wanted)
        else:
            rows = _pick_sheet(data, sheet, wanted, notes)
        if not rows:
            raise FileFormatError("it is empty.")
        position, matches = _header_position(rows, wanted)
        header = rows[position]
        if not matches and all(readings(c) or is_missing(c) for c in header.cells):
            raise FileFormatError(f"line {header.line} holds numbers, but must name the columns.")
        body = _body(header, rows[position + 1 :], is_text, notes)
    except FileFormatError as error:
        raise FileFormatError(f"{source}: {error}") from None
    names = [" ".join(_text(cell).split()) for cell in header.cells[: len(body[0].cells)]]
    names[0] = names[0].removeprefix("# ")
    return Table(source, names, body, decimal, notes)


def csv_text(header: Sequence[str], rows: Iterable[Sequence[Cell]]) -> str:
    """A clean CSV file. Text that a spreadsheet would run as a formula gets a leading quote."""

    def safe(cell: Cell) -> str:
        if isinstance(cell, float):
            return "" if np.isnan(cell) else repr(float(cell))
        risky = cell.startswith(("=", "+", "-", "@", "\t", "\r")) and not readings(cell)
        return "'" + cell if risky else cell

    out = io.StringIO()
    csv.writer(out, lineterminator="\n").writerows(map(safe, row) for row in (header, *rows))
    return out.getvalue()
