"""Parsing the command line, and turning errors and warnings into messages."""

import argparse
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

import jax

from jaxuq._cli import demo, export, fit, init, predict, run
from jaxuq._core.display import printable
from jaxuq._core.errors import JaxUQError
from jaxuq._core.version import __version__


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="jaxuq", description="Uncertainty quantification from a few runs of a costly model."
    )
    parser.add_argument("--version", action="version", version=f"jaxuq {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for module in (demo, init, run, export, fit, predict):
        name = module.__name__.rpartition(".")[2]
        command = commands.add_parser(
            name, help=module.__doc__, description=module.__doc__, allow_abbrev=False
        )
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    return parser


def _keep_compilations() -> None:
    """Turn on JAX's cache of compiled kernels, unless the user has configured it."""
    if jax.config.values["jax_compilation_cache_dir"] is not None:
        return
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxuq"
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
    except (OSError, RuntimeError):
        return
    if os.access(folder, os.W_OK):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def _report(kind: str, message: object) -> None:
    print(f"jaxuq: {kind}: {printable(str(message))}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return the exit status: 0, or 1 after an error."""
    arguments = _parser().parse_args(argv)
    _keep_compilations()
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():  # Show every library's warnings as one plain line.
            warnings.showwarning = lambda message, *_: _report("warning", message)
            warnings.simplefilter("default", UserWarning)
            arguments.run(arguments)
        sys.stdout.flush()
    except JaxUQError as error:
        _report("error", error)
        return 1
    except KeyboardInterrupt:
        _report("stopped", "stored runs are kept, and the same command goes on from them")
        return 130
    except BrokenPipeError:  # As under `| head`.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return 0
