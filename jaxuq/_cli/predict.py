"""Apply a saved surrogate to a table, and write it as CSV with the predictions added."""

import argparse
import contextlib
from typing import Any

import numpy as np

from jaxuq._archive.archive import load
from jaxuq._cli import files
from jaxuq._core.arrays import bad_rows
from jaxuq._core.diagnostics import warn
from jaxuq._core.errors import FileFormatError, InvalidValueError, listing
from jaxuq._io.tables import Table, csv_text
from jaxuq._surrogates.surrogate import Surrogate

EXTRAPOLATION_MARGIN = 0.1
"""How far past the training data, as a share of their range, a point counts as extrapolation. New
points from the same distribution often lie slightly outside that range."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options of `jaxuq predict`."""
    parser.add_argument("surrogate", help="a file from `jaxuq fit --save` or `uq.save`")
    files.add_table_arguments(parser, "a column for each input")
    parser.add_argument("--to", default="-", metavar="FILE", help="default: standard output")
    parser.add_argument(
        "--drop-invalid", action="store_true", help="leave rows with a missing value unpredicted"
    )


def _note_extrapolation(table: Table, surrogate: Surrogate, x: np.ndarray) -> None:
    seen = np.asarray(surrogate.x)
    low, high = seen.min(axis=0), seen.max(axis=0)
    margin = EXTRAPOLATION_MARGIN * (high - low) + 1e-6 * np.abs(high)
    outside = (x < low - margin) | (x > high + margin)
    if outside.any():
        names = [surrogate.names[i] for i in np.flatnonzero(outside.any(axis=0))]
        lines = [table.rows[i].line for i in np.flatnonzero(outside.any(axis=1))]
        table.notes.append(
            f"Lines {listing(lines)} lie well outside the training data in {listing(names)}, so "
            "their predictions are extrapolations."
        )


def _copied_column(table: Table, column: int) -> Any:
    """The cells of a column that is not an input. Numbers with commas are written anew."""
    cells = [row.cells[column] for row in table.rows]
    with contextlib.suppress(FileFormatError):
        if any("," in str(cell) for cell in cells):
            return table.numbers([column])[:, 0]
    return cells


def run(arguments: argparse.Namespace) -> None:
    """Load the surrogate, read the table, and write it with the predictions."""
    files.check_destinations([arguments.surrogate, arguments.table], arguments.to)
    surrogate = load(arguments.surrogate)
    if not isinstance(surrogate, Surrogate):
        raise InvalidValueError(
            f"{arguments.surrogate} holds a {type(surrogate).__name__}, not a surrogate."
        )
    table = files.open_table(arguments.table, surrogate.names, arguments)
    columns = list(map(table.find, surrogate.names))
    x = files.complete_rows(table, columns, arguments.drop_invalid)
    names, parts = list(surrogate.output_names), [surrogate(x)]
    if hasattr(surrogate, "predict"):
        names += [f"{name}_std" for name in names]
        parts.append(surrogate.predict(x).std)
    y = np.hstack([np.reshape(part, (len(x), -1)) for part in parts])
    y[bad_rows(x)] = np.nan
    _note_extrapolation(table, surrogate, x)

    header = list(table.names)
    for name in names:
        while name.casefold() in map(str.casefold, header):
            name += "_predicted"
        header.append(name)
    copied = [
        x[:, columns.index(i)] if i in columns else _copied_column(table, i)
        for i in range(len(table.names))
    ]
    rows = zip(*copied, *y.T, strict=True)
    files.write_text(arguments.to, csv_text(header, rows))
    for note in table.notes:
        warn(note)
