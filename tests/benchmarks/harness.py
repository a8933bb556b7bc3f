"""Timing, and the rows that a benchmark reports."""

import statistics
import time
from typing import NamedTuple

import jax

WORKLOADS = {}


def workload(function):
    """Register a benchmark: a generator of `Row`s. Each runs in a fresh process."""
    WORKLOADS[function.__name__] = function
    return function


class Timing(NamedTuple):
    first: float
    later: float
    result: object


def timed(call, repeats=9):
    """The first call, with compilation, and the median of the later ones."""
    time.sleep(0.5)  # BLAS threads keep spinning for a while after the work before.
    seconds = []
    for _ in range(1 + repeats):
        start = time.perf_counter()
        result = jax.block_until_ready(call())
        seconds.append(time.perf_counter() - start)
    return Timing(seconds[0], statistics.median(seconds[1:] or seconds), result)


class Row(NamedTuple):
    """jaxuq's figure beside a peer's. Lower is better, and the target is on peer/jaxuq."""

    what: str
    ours: float
    peer: str
    theirs: float
    target: float | None = None

    def __str__(self):
        ratio = self.theirs / self.ours
        verdict = ""
        if self.target is not None:
            verdict = f"{self.target:.3g}, {'met' if ratio >= self.target else 'MISSED'}"
        cells = self.what, f"{self.ours:.3g}", self.peer, f"{self.theirs:.3g}", f"{ratio:.3g}"
        return f"| {' | '.join(cells)} | {verdict} |"
