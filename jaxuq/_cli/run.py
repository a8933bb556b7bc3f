"""Carry out a study file, and write results.json and report.html."""

import argparse
import dataclasses
import json
from pathlib import Path
from typing import Any

from jaxuq._archive.archive import save
from jaxuq._cli import files
from jaxuq._cli.study.findings import Findings, as_data
from jaxuq._cli.study.model import Storage
from jaxuq._cli.study.page import page
from jaxuq._cli.study.plan import Plan
from jaxuq._core.diagnostics import warn
from jaxuq._core.display import Summary, printable
from jaxuq._core.errors import InvalidValueError, listing
from jaxuq._core.version import __version__
from jaxuq._io.files import explained


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options of `jaxuq run`."""
    add = parser.add_argument
    add("study", help="a TOML file. Any Python code or command that it names is run")
    add("--to", metavar="FOLDER", help="default: beside the study, with -results after its name")
    add("--check", action="store_true", help="only check the file, without a run of the model")
    add("--accept-changes", action="store_true", help="use stored runs although the model changed")


def _overview(plan: Plan) -> Findings:
    context, model = plan.context, plan.context.model
    data: dict[str, Any] = {
        "description": model.description,
        "inputs": model.inputs,
        "outputs": model.outputs,
    }
    facts = {"model": model.description, "outputs": ", ".join(model.outputs)}
    if model.design:
        values = zip(model.design, context.design, strict=True)
        facts["analysed at"] = ", ".join(f"{name} = {value:.6g}" for name, value in values)
    counts = {} if plan.store is None else plan.store._counts()
    data |= {name.replace(" ", "_"): count for name, count in counts.items()}
    facts |= {f"stored {name}": str(count) for name, count in counts.items() if count}
    tables = [Summary("Model", facts)]
    if context.variables.marginals:
        parts = [context.inputs, *filter(None, [context.variables.copula])]
        tables += [dataclasses.replace(part._summary(), max_rows=None) for part in parts]
    return Findings(data, tables, warnings=plan.notes)


def _write(folder: Path, plan: Plan, done: dict[str, Findings]) -> None:
    sections = {"model": _overview(plan)} | done
    waiting = {"converged": False, "error": "It has not been carried out."}
    sections |= {name: Findings(waiting) for name in plan.analyses if name not in done}
    results = {"title": plan.title, "jaxuq": __version__, "key": plan.context.key}
    results |= {name: own.data | {"warnings": own.warnings} for name, own in sections.items()}
    files.write_text(str(folder / "results.json"), json.dumps(as_data(results), indent=2) + "\n")
    files.write_text(str(folder / "report.html"), page(plan.title, sections))


def run(arguments: argparse.Namespace) -> None:
    """Check the study, run its analyses, and write the results after each."""
    path = Path(arguments.study)
    folder = Path(arguments.to or path.parent / f"{path.stem}-results")
    plan = Plan.read(path, Storage(folder.absolute(), arguments.accept_changes))
    for note in plan.notes:
        warn(note)
    if arguments.check:
        print(f"{printable(plan.title)}: ready for {', '.join(plan.analyses)}.")
        return
    with explained("make", folder):
        folder.mkdir(parents=True, exist_ok=True)
        (folder / "surrogate.uq").unlink(missing_ok=True)
    done: dict[str, Findings] = {}
    _write(folder, plan, done)  # So that no earlier result can pass for this study's.
    for name, findings in plan.run():
        done[name] = findings
        if name == "surrogate" and plan.context.surrogate is not None:
            save(folder / "surrogate.uq", plan.context.surrogate)
        _write(folder, plan, done)
        texts = [table.text() for table in findings.tables]
        print(f"[{name}]", *texts, sep="\n", end="\n\n", flush=True)
        for warning in findings.warnings:
            warn(f"[{name}] {warning}")
    print(printable(f"Wrote {folder / 'report.html'} and {folder / 'results.json'}."))
    if failed := [name for name, findings in done.items() if "error" in findings.data]:
        raise InvalidValueError(f"{listing(failed)} failed. {done[failed[0]].data['error']}")
