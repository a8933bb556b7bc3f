"""Study a 23-bar truss from end to end, and draw a figure."""

import argparse

from jaxuq._cli import files, report
from jaxuq._models.evaluate import evaluate
from jaxuq._surrogates.pce.pce import PCE
from jaxuq.problems import truss23

_RUNS, _VALIDATION_RUNS = 200, 5000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options of `jaxuq demo`."""
    parser.add_argument(
        "--figure", metavar="FILE", default="jaxuq-demo.png", help="default: %(default)s"
    )


def run(arguments: argparse.Namespace) -> None:
    """Sample an experimental design, fit a sparse PCE, validate it and report."""
    report.check_figure(arguments.figure)
    files.check_destinations([], arguments.figure)
    problem = truss23()
    print(f"{problem}\n")
    print(f"Solving the truss at {_RUNS} Latin hypercube points, to fit a sparse PCE,")
    print(f"and at {_VALIDATION_RUNS} random points, to validate it.\n", flush=True)
    x = problem.inputs.sample(_RUNS, method="lhs", key=0)
    pce = PCE.fit(x, evaluate(problem.model, x), problem.inputs)._named(problem.output)
    validation = problem.inputs.sample(_VALIDATION_RUNS, key=1)
    study = report.Study.of(pce, (validation, evaluate(problem.model, validation)))
    print(report.as_text(report.describe(study, [])))
    report.draw(arguments.figure, study)
    print(f"Wrote {arguments.figure}. For your own runs: jaxuq fit runs.csv --output NAME")
