"""Running one batch of a black box: from the run store, serially, or on an executor."""

import contextlib
import contextvars
import functools
import operator
import queue
import time
from collections import deque
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Future, ThreadPoolExecutor
from typing import Any

import numpy as np

from jaxuq._core.arrays import as_floats
from jaxuq._core.errors import InvalidValueError, JaxUQError
from jaxuq._core.progress import progress_bar
from jaxuq._io.files import FileAccessError
from jaxuq._models.identity import identify
from jaxuq._models.outcome import Call, Outcome, RunError, stack
from jaxuq._models.store import OpenStore, RunStore, point_key

DASK_RUNS_PER_MESSAGE = 1000
"""The runs submitted to Dask at once. Its scheduler reads messages in order, so with one message
for each run the releases of the first results would wait for seconds."""

PROGRESS_DELAY = 2
"""The seconds that a batch must take before a progress bar appears unasked."""


class StoreWriteError(RunError, OSError):
    """A batch was stopped because its runs could not be stored."""


def run(function: Callable[..., Any], *args: np.ndarray) -> Outcome:
    """Call the function once, in the main process or on a worker, and time the call."""
    start = time.perf_counter()
    # Copies, as some solvers write into their arguments or reuse their output buffer.
    try:
        output = getattr(function, "_outcome", function)(*(arg.copy() for arg in args))
    except SystemExit as error:
        raise RuntimeError(f"the model called sys.exit({error.code!r})") from error
    if not isinstance(output, Outcome):
        values = np.array(as_floats(output, "The model's output"))
        output = Outcome(values.astype(bool) if np.asarray(output).dtype == bool else values)
    return output._replace(seconds=time.perf_counter() - start)


def _attempt(call: Callable[[], Outcome]) -> Outcome:
    try:
        return call()
    except Exception as error:
        return Outcome(None, error, None, getattr(error, "directory", None))


def _on_pool(pool: Any, calls: list[Callable[[], Outcome]]) -> "Generator[Future[Outcome]]":
    """Submit the calls to a `concurrent.futures` executor, and yield their futures."""
    # A thread then collects diagnostics as a serial run does. A context cannot be pickled.
    in_process = type(pool) is ThreadPoolExecutor
    for call in calls:
        try:
            future = pool.submit(*[contextvars.copy_context().run] * in_process, call)
        except BrokenExecutor as error:
            future = Future()
            future.set_exception(error)
        yield future


def _on_dask(client: Any, calls: list[Callable[[], Outcome]]) -> "Generator[Future[Outcome]]":
    """Submit the calls to a Dask client, and yield a local future for each."""
    for start in range(0, len(calls), DASK_RUNS_PER_MESSAGE):
        some = calls[start : start + DASK_RUNS_PER_MESSAGE]
        remotes = deque(client.map(operator.call, some, key="run", pure=False))
        try:
            while remotes:
                yield _local_future(remotes.popleft())
        finally:
            # After an interrupt, the caller can cancel only those that it was given.
            for remote in remotes:
                remote.release()


def _local_future(remote: Any) -> "Future[Outcome]":
    """Follow a Dask future. Its result is released as it arrives, since Dask would compute it again
    if the worker that holds it died."""
    local: Future[Outcome] = Future()

    def arrive(done: Any) -> None:
        if local.set_running_or_notify_cancel():
            outcome = _attempt(done.result)
            done.release()
            local.set_result(outcome)

    local.add_done_callback(lambda own: remote.release() if own.cancelled() else None)
    remote.add_done_callback(arrive)
    return local


def _split(outcome: Outcome, n: int) -> list[Outcome]:
    """The outcome of a vectorized call, as one outcome per run."""
    if outcome.y is None:
        return [outcome] * n
    if outcome.y.shape[:1] != (n,):
        raise InvalidValueError(
            f"With `vectorized=True` the function must return one row per point, shape ({n}, ...); "
            f"got {outcome.y.shape}. Index the inputs as `x[:, 0]`."
        )
    return [Outcome(np.asarray(y), None, (outcome.seconds or 0) / n) for y in outcome.y]


class Batch:
    """The runs of `function` for some `calls`. Only the main process touches the run store."""

    def __init__(
        self, function: Callable[..., Any], kind: str, calls: Sequence[Call], vectorized: bool
    ) -> None:
        self.function, self.kind, self.calls, self.vectorized = function, kind, calls, vectorized
        self.finished: dict[int, Outcome] = {}
        self.points: list[bytes] = []
        self.identity: dict[str, str] = {}
        self.shape: list[int] | None = None

    def outcomes(
        self, executor: Any, store: RunStore | None, progress: bool | None
    ) -> list[Outcome]:
        """The outcome of each call, in order. With a store, a repeated point is run only once."""
        rows = list(range(len(self.calls)))
        if store is None:
            self._run(rows, executor, None, progress)
            return [self.finished[row] for row in rows]
        self.identity = identify(self.function)
        self.points = [point_key(self.kind, call) for call in self.calls]
        first = {point: row for row, point in reversed(list(enumerate(self.points)))}

        def so_far() -> list[Outcome]:
            not_run = Outcome(None, RuntimeError("it was not run"))
            return [self.finished.get(first[point], not_run) for point in self.points]

        with store._open() as open_store:
            open_store.claim(self.kind, self.identity, getattr(self.function, "_columns", {}))
            self.shape = open_store.fact(f"{self.kind} shape")
            rows = [row for row in sorted(first.values()) if not self._is_stored(row, open_store)]
            try:
                self._run(rows, executor, open_store, progress)
            except FileAccessError as cause:
                error = StoreWriteError(
                    f"{cause} The batch was stopped. Runs committed before are safe, and all that "
                    "were made are in this error's `x` and `y`."
                )
                error.x = np.array([call[-1] for call in self.calls])
                error.y, error.failures = stack(so_far())
                raise error from cause
            outcomes = so_far()
            y, failures = stack(outcomes)
            for row, failure in failures.items():
                if outcomes[row].error is None:  # Its shape is not that of the others.
                    open_store.reject(self.points[row], failure)
            if self.shape is None and len(failures) < len(y):
                open_store.set_fact(f"{self.kind} shape", y.shape[1:])
        return outcomes

    def _is_stored(self, row: int, store: OpenStore) -> bool:
        if found := store.find(self.points[row]):
            self.finished[row] = found
        return found is not None

    def _groups(self, rows: list[int]) -> list[list[int]]:
        """The rows of each call: one, or if vectorized all consecutive rows that share a design."""
        groups: list[list[int]] = []
        for row in rows:
            design = self.calls[row][:-1]
            if (
                self.vectorized
                and groups
                and (not design or np.array_equal(design[0], self.calls[groups[-1][0]][0]))
            ):
                groups[-1].append(row)
            else:
                groups.append([row])
        return groups

    def _call(self, group: list[int]) -> Callable[[], Outcome]:
        call = self.calls[group[0]]
        if self.vectorized:
            call = (*call[:-1], np.array([self.calls[i][-1] for i in group]))
        return functools.partial(run, self.function, *call)

    def _record(self, group: list[int], outcome: Outcome, store: OpenStore | None) -> None:
        each = _split(outcome, len(group)) if self.vectorized else [outcome]
        for row, own in zip(group, each, strict=True):
            # A gradient's last axis follows the point, which may come with a design or without.
            axes = slice(-1 if self.kind == "gradient" else None)
            if (
                own.y is not None
                and self.shape is not None
                and self.shape[axes] != [*own.y.shape[axes]]
            ):
                problem = f"the output has shape {own.y.shape}, unlike the stored runs"
                own = own._replace(error=ValueError(problem))
            self.finished[row] = own.checked()
        # A broken pool or a closed client fails every run that it holds, begun or not.
        if store is not None and not isinstance(outcome.error, BrokenExecutor | CancelledError):
            store.commit(
                self.kind, self.identity, [(self.calls[i], self.finished[i]) for i in group]
            )

    def _run(
        self, rows: list[int], executor: Any, store: OpenStore | None, progress: bool | None
    ) -> None:
        groups = self._groups(rows)
        shown = progress if len(groups) > 1 or progress else False
        options = {
            "delay": 0 if progress else PROGRESS_DELAY,
            "leave": bool(progress),
            "unit": "run",
        }
        with progress_bar(shown, total=len(rows), **options) as bar:
            if executor is not None:
                return self._in_parallel(groups, executor, store, bar)
            for group in groups:
                # Another process may have run it since the batch began.
                if store is None or self.vectorized or not self._is_stored(group[0], store):
                    self._record(group, _attempt(self._call(group)), store)
                bar.update(len(group))

    def _in_parallel(
        self, groups: list[list[int]], executor: Any, store: OpenStore | None, bar: Any
    ) -> None:
        ended: queue.SimpleQueue[Future[Outcome]] = queue.SimpleQueue()
        pending: dict[Future[Outcome], list[int]] = {}

        def collect() -> None:
            future = ended.get()
            self._record(pending[future], _attempt(future.result), store)
            bar.update(len(pending.pop(future)))

        submit = _on_dask if hasattr(executor, "get_executor") else _on_pool
        try:
            with contextlib.closing(submit(executor, list(map(self._call, groups)))) as futures:
                for future, group in zip(futures, groups, strict=True):
                    pending[future] = group
                    future.add_done_callback(ended.put)
                    while not ended.empty():
                        collect()
            while pending:
                collect()
        finally:
            # After an interrupt, queued runs must not start. Those under way on a pool are stored.
            for future in [future for future in pending if not future.cancel()]:
                if store is not None:
                    late = functools.partial(self._record_late, pending[future], store.store)
                    future.add_done_callback(late)

    def _record_late(self, group: list[int], store: RunStore, future: "Future[Outcome]") -> None:
        if not future.cancelled() and future.exception() is None:
            with contextlib.suppress(JaxUQError), store._open() as open_store:
                self._record(group, future.result(), open_store)
