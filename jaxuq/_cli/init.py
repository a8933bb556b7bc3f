"""Write an example study, to run with `jaxuq run` and to edit."""

import argparse
import shlex
from importlib import resources
from pathlib import Path

from jaxuq._core.errors import InvalidValueError
from jaxuq._io.files import explained, replacing


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options of `jaxuq init`."""
    parser.add_argument("folder", nargs="?", default=".", help="default: this one")
    parser.add_argument(
        "--example",
        choices=("formula", "calculix"),
        default="formula",
        help="a beam as a formula (the default), or solved by CalculiX's ccx",
    )


def run(arguments: argparse.Namespace) -> None:
    """Copy the example's files, unless any is there already."""
    folder = Path(arguments.folder)
    sources = list((resources.files("jaxuq._cli") / "examples" / arguments.example).iterdir())
    for path in (path for source in sources if (path := folder / source.name).exists()):
        raise InvalidValueError(f"{path} exists already. Name another folder.")
    with explained("make", folder):
        folder.mkdir(parents=True, exist_ok=True)
    for source in sources:
        with replacing(folder / source.name) as file:
            file.write(source.read_bytes())
    print(f"Wrote the example. Run it with: jaxuq run {shlex.quote(str(folder / 'study.toml'))}")
