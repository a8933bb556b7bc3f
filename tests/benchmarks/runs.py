"""What jaxuq adds to each run of a model."""

import itertools
import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

import jaxuq as uq
from tests.benchmarks.harness import Row, timed, workload

N = 200


@workload
def overhead():
    seeds = itertools.count()

    def each(model):
        """Milliseconds a run, at new points."""
        return (
            timed(lambda: model(np.random.default_rng(next(seeds)).random((N, 10))), 5)[1] / N * 1e3
        )

    with tempfile.TemporaryDirectory(dir=".") as folder, ThreadPoolExecutor(2) as pool:
        store, names = Path(folder, "runs.db"), list("abcdefghij")
        first = np.ndarray.sum
        yield Row(
            "Overhead of a stored run (ms)",
            each(uq.BlackBox(first, store=store)),
            "The limit",
            5,
            1,
        )
        with uq.RunStore(store)._open() as filling:
            made = uq.BlackBox(first)._run(
                "value", calls := [(x,) for x in np.arange(1e6).reshape(-1, 10)]
            )
            filling.commit("value", filling.fact("value"), zip(calls, made, strict=True))
        yield Row(
            "The same, in a store of 100,000",
            each(uq.BlackBox(first, store=store)),
            "The limit",
            5,
            1,
        )
        yield Row(
            "The same, on threads",
            each(uq.BlackBox(first, store=store, executor=pool)),
            "The limit",
            5,
            1,
        )

        (template := Path(folder, "in")).write_text(" ".join("{{" + n + "}}" for n in names))
        options = {"templates": [template], "directory": Path(folder, "runs")}
        options |= {"store": uq.RunStore(store, accept_changes=True), "timeout": 60}
        command = uq.Command(["cat", "in"], names, read=uq.ReadPattern(r"^(\S+)"), **options)
        bare = timed(lambda: subprocess.run(["cat", template], stdout=subprocess.DEVNULL), N)
        added = each(command) - 1e3 * bare.later
        yield Row("The same, of a command beyond its process", added, "The limit", 5, 1)
