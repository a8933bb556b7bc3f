"""Running a program without a shell, and ending it with all its children."""

import contextlib
import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Mapping, Sequence
from pathlib import Path

from jaxuq._models.outcome import FailedRun

STDOUT, STDERR = "stdout.log", "stderr.log"

TERMINATION_GRACE = 2.0
"""The seconds between asking a program to end and killing it, in which it can return its
licence."""


def _descendants(root: int) -> list[int]:
    """The ids of a process's descendants on Linux, including those in other groups, as MPI's."""
    children: dict[int, list[int]] = {}
    for stat in Path("/proc").glob("[0-9]*/stat"):
        with contextlib.suppress(OSError, IndexError):
            parent = int(stat.read_bytes().rpartition(b")")[2].split()[1])
            children.setdefault(parent, []).append(int(stat.parent.name))
    found = [root]
    for pid in found:
        found += children.get(pid, [])
    return found[1:]


def _is_running(pid: int) -> bool:
    with contextlib.suppress(OSError):
        return Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].split()[0] != b"Z"
    return False


def _terminate(process: "subprocess.Popen[bytes]") -> None:
    if sys.platform == "win32":
        subprocess.run(["taskkill", "/T", "/F", "/PID", str(process.pid)], capture_output=True)
        return
    targets = [-process.pid, *_descendants(process.pid)]
    for order in (signal.SIGTERM, signal.SIGKILL):
        for target in targets:
            with contextlib.suppress(ProcessLookupError, PermissionError):
                os.kill(target, order)
        deadline = time.monotonic() + TERMINATION_GRACE
        while time.monotonic() < deadline and (
            process.poll() is None or any(map(_is_running, targets))
        ):
            time.sleep(0.02)


def _log_tail(directory: Path) -> str:
    """The end of the run's error log, or else of its output, for an error message."""
    for name in (STDERR, STDOUT):
        with contextlib.suppress(OSError), open(directory / name, "rb") as log:
            log.seek(max(os.fstat(log.fileno()).st_size - 2000, 0))
            if words := " ".join(log.read().decode(errors="replace").split()):
                return f"; {name} ends: {words[-300:]!r}"
    return ""


def execute(
    arguments: Sequence[str], directory: Path, environment: Mapping[str, str], timeout: float | None
) -> None:
    """Run a program in `directory`, which receives its logs. Raise `FailedRun` if it fails."""
    with open(directory / STDOUT, "wb") as out, open(directory / STDERR, "wb") as errors:
        process = subprocess.Popen(
            arguments,
            stdin=subprocess.DEVNULL,
            stdout=out,
            stderr=errors,
            cwd=directory,
            env=os.environ | dict(environment) | {"PWD": str(directory)},
            start_new_session=True,
        )
    late = threading.Event()

    def expire() -> None:
        late.set()
        _terminate(process)

    # `wait(timeout)` polls, and so would add up to 50 ms to every run.
    timer = threading.Timer(timeout or 0, expire)
    try:
        if timeout is not None:
            timer.start()
        status = process.wait()
    except BaseException:
        _terminate(process)
        raise
    finally:
        timer.cancel()
        if timer.is_alive():
            timer.join()
    if late.is_set():
        raise FailedRun(f"it was ended at the time limit of {timeout:g} s{_log_tail(directory)}")
    if status:
        how = f"was killed by signal {-status}" if status < 0 else f"ended with status {status}"
        raise FailedRun(f"{Path(arguments[0]).name} {how}{_log_tail(directory)}")
