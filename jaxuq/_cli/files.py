"""The files that commands read and write."""

import argparse
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxuq._core.arrays import bad_rows
from jaxuq._core.errors import InvalidValueError, listing
from jaxuq._io.files import replacing
from jaxuq._io.tables import TABLE_OPTIONS, Table, read_table


def add_table_arguments(parser: argparse.ArgumentParser, what: str) -> None:
    """Add the argument that names a table, and the options for reading it."""
    parser.add_argument("table", help=f"a CSV or xlsx file with a header row and {what}")
    group = parser.add_argument_group("reading the table")
    group.add_argument("--sheet", metavar="NAME", help="the sheet of a workbook")
    group.add_argument("--encoding", metavar="NAME", help="if not Unicode or Windows-1252")
    group.add_argument("--decimal", choices=".,", metavar="MARK", help=". or , if it is ambiguous")


def open_table(path: str, wanted: Sequence[str], arguments: argparse.Namespace) -> Table:
    """Read a table with the options given."""
    options = {name: getattr(arguments, name) for name in TABLE_OPTIONS}
    return read_table(path, wanted, **options)


def complete_rows(table: Table, columns: Sequence[int], allow_gaps: bool) -> np.ndarray:
    """The numbers in these columns. Rows with a gap are refused, or allowed and noted."""
    values = table.numbers(columns)
    if len(rows := bad_rows(values)):
        names = [table.names[columns[k]] for k in bad_rows(values.T)]
        lines = listing([table.rows[i].line for i in rows])
        found = f"{len(rows)} of {len(values)} rows lack a finite number for {listing(names)}"
        if not allow_gaps or len(rows) == len(values):
            cure = "" if len(rows) == len(values) else ", or pass `--drop-invalid`"
            raise table.error(f"{found}, on lines {lines}. Correct them{cure}.")
        table.notes.append(f"{found} and were left out: lines {lines}.")
    return values


def check_destinations(sources: Sequence[str | None], *destinations: str | None) -> None:
    """Refuse, before any work, to write over an input, twice to one file, or into no folder."""
    taken = {Path(path).resolve() for path in sources if path}
    for destination in (path for path in destinations if path and path != "-"):
        path = Path(destination).resolve()
        if path in taken:
            raise InvalidValueError(f"{destination} is already used by this command. Pick another.")
        if path.is_dir() or not path.parent.is_dir():
            problem = "it is a folder" if path.is_dir() else "its folder does not exist"
            raise InvalidValueError(f"Cannot write {destination}: {problem}.")
        taken.add(path)


def write_text(destination: str, text: str) -> None:
    """Write to a file, or for "-" to standard output."""
    if destination == "-":
        print(text, end="")
        return
    with replacing(destination) as file:
        file.write(text.encode())
