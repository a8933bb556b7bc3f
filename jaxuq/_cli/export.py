"""Write the runs of a store as CSV, failed ones included."""

import argparse

from jaxuq._cli import files
from jaxuq._models.store import RunStore


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options of `jaxuq export`."""
    parser.add_argument("store", help="a run store, such as study-results/runs.db")
    parser.add_argument("--to", default="-", metavar="FILE", help="default: standard output")


def run(arguments: argparse.Namespace) -> None:
    """Write the table of the run store to a file or to standard output."""
    files.check_destinations([arguments.store], arguments.to)
    files.write_text(arguments.to, RunStore(arguments.store)._csv())
