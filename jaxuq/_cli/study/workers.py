"""Processes for a study's Python model, of which one may crash without harm to the others."""

import multiprocessing
import threading
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from typing import Any

from jaxuq._models.outcome import FailedRun


class Workers(ThreadPoolExecutor):
    """An executor in which each thread has its own process, which is replaced if it dies."""

    def __init__(self, count: int) -> None:
        super().__init__(count)
        self._pools: dict[int, ProcessPoolExecutor] = {}

    def submit(self, function: Callable[..., Any], /, *args: Any, **options: Any) -> "Future[Any]":
        """Queue a call."""
        return super().submit(self._call, function, *args, **options)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """End the threads, and then the processes."""
        super().shutdown(wait, cancel_futures=cancel_futures)
        for pool in self._pools.values():
            pool.shutdown(wait)

    def _call(self, *call: Any, **options: Any) -> Any:
        if (thread := threading.get_ident()) not in self._pools:
            self._pools[thread] = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
        try:
            return self._pools[thread].submit(*call, **options).result()
        except BrokenExecutor:
            self._pools.pop(thread).shutdown()
            raise FailedRun("its process crashed") from None
