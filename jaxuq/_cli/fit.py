"""Fit a surrogate to a table of runs, and report its error, moments and Sobol' indices."""

import argparse
import inspect
import json
from typing import Any

import numpy as np

from jaxuq._archive.archive import save
from jaxuq._cli import files, report
from jaxuq._cli.families import FAMILIES, ranking
from jaxuq._core.arrays import bad_rows
from jaxuq._core.errors import InvalidValueError
from jaxuq._io.tables import Table
from jaxuq._surrogates.surrogate import Surrogate


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options of `jaxuq fit`."""
    files.add_table_arguments(parser, "one row per run")
    add = parser.add_argument
    add("--output", required=True, metavar="NAME", help="the column of the model output")
    columns = parser.add_mutually_exclusive_group().add_argument
    columns("--inputs", nargs="+", metavar="NAME", help="the input columns (default: all others)")
    columns("--ignore", nargs="+", metavar="NAME", default=[], help="columns to leave out")
    add(
        "--surrogate",
        choices=FAMILIES,
        default="pce",
        help="auto compares several (default: %(default)s)",
    )
    add(
        "--noise",
        type=float,
        metavar="STD",
        help="for Kriging; 0 interpolates (default: estimated)",
    )
    add("--degree", type=int, metavar="N", help="a fixed degree (default: chosen from the data)")
    add("--drop-invalid", action="store_true", help="leave out rows with a missing value")
    add("--validation", metavar="TABLE", help="a validation set, to measure the error on")
    add("--json", nargs="?", const="-", metavar="FILE", help="print JSON instead, or write it")
    add("--save", metavar="FILE", help="save the surrogate, for `jaxuq predict` or `uq.load`")
    add("--figure", metavar="FILE", help="draw the results as PNG, PDF or SVG")


def _family(arguments: argparse.Namespace) -> tuple[Any, dict[str, Any]]:
    family = FAMILIES[arguments.surrogate]
    takes = inspect.signature(family.fit).parameters
    defaults = {"noise": "estimate"} if "noise" in takes else {}
    given = {name: getattr(arguments, name) for name in ("degree", "noise")}
    given = {name: value for name, value in given.items() if value is not None}
    for name in given.keys() - takes.keys():
        raise InvalidValueError(
            f"`--{name}` does not apply to `--surrogate {arguments.surrogate}`."
        )
    options = defaults | given
    return family, options | ({"noise": None} if options.get("noise") == 0 else {})


def _input_columns(table: Table, output: int, arguments: argparse.Namespace) -> list[int]:
    if arguments.inputs:
        columns = list(dict.fromkeys(map(table.find, arguments.inputs)))
        if output in columns:
            raise table.error(f"{table.names[output]!r} cannot be both an input and the output.")
        return columns
    left_out = {output, *map(table.find, arguments.ignore)}
    columns = []
    for i, name in enumerate(table.names):
        if name and i not in left_out:
            columns.append(table.find(name))  # Refuses a name that occurs twice.
        elif not name and any(row.cells[i] != "" for row in table.rows):
            if i > 0:
                raise table.error(f"column {i + 1} has values but no name.")
            table.notes.append("The first column has no name, so it was taken for row labels.")
    if not columns:
        raise table.error("there is no input column beside the output.")
    return columns


def _note_odd_columns(table: Table, names: list[str], x: np.ndarray) -> None:
    for name, column in zip(names, x.T, strict=True):
        if np.ptp(column) == 0:
            table.notes.append(f"Column {name!r} is constant, so its effect is unknown.")
        elif len(names) > 1 and (np.diff(column) == 1).all():
            table.notes.append(f"Column {name!r} counts the rows; `--ignore` leaves it out.")


def _validation(
    surrogate: Surrogate, arguments: argparse.Namespace, notes: list[str]
) -> report.Validation:
    if arguments.validation is None:
        return None
    names = [*surrogate.names, *surrogate.output_names]
    table = files.open_table(arguments.validation, names, arguments)
    values = files.complete_rows(table, list(map(table.find, names)), arguments.drop_invalid)
    values = np.delete(values, bad_rows(values), axis=0)
    notes += [f"{table.source}: {note}" for note in table.notes]
    return values[:, :-1], values[:, -1]


def run(arguments: argparse.Namespace) -> None:
    """Read the table, fit the surrogate, save it if asked, and report."""
    family, options = _family(arguments)
    report.check_figure(arguments.figure)
    sources = [arguments.table, arguments.validation]
    files.check_destinations(sources, arguments.json, arguments.save, arguments.figure)
    table = files.open_table(arguments.table, [arguments.output], arguments)
    output = table.find(arguments.output)
    columns = _input_columns(table, output, arguments)
    values = files.complete_rows(table, [*columns, output], arguments.drop_invalid)
    names = [table.names[i] for i in columns]
    x = dict(zip(names, values.T, strict=False))
    surrogate, errors = ranking(family.fit(x, values[:, -1], on_invalid="drop", **options))
    surrogate = surrogate._named(table.names[output])
    if arguments.save:
        save(arguments.save, surrogate)
    _note_odd_columns(table, names, np.asarray(surrogate.x))
    study = report.Study.of(surrogate, _validation(surrogate, arguments, table.notes))
    results = report.describe(study, table.notes) | ({"compared": errors} if errors else {})
    if arguments.json:
        files.write_text(arguments.json, json.dumps(results, indent=2) + "\n")
    if arguments.json != "-":
        print(report.as_text(results), end="")
    if arguments.figure:
        report.draw(arguments.figure, study)
