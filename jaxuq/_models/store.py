"""The run store: model evaluations kept in a SQLite file. Its format is in docs/files.md."""

import contextlib
import datetime
import hashlib
import json
import os
import sqlite3
import threading
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxuq._core import checks
from jaxuq._core.arrays import default_names
from jaxuq._core.diagnostics import warn
from jaxuq._core.display import Summary
from jaxuq._core.errors import FileFormatError, InvalidValueError, listing
from jaxuq._io.files import FileAccessError, MissingFileError, PathLike, replacing
from jaxuq._io.tables import csv_text
from jaxuq._models.identity import CODE, Identity, differences
from jaxuq._models.outcome import Call, FailedRun, Outcome, reason, stack

STORE_VERSION = 1

_APPLICATION = int.from_bytes(b"JXUQ")
LOCK_TIMEOUT = 600
"""The seconds to wait while another process writes to the store."""

_SCHEMA = (
    "CREATE TABLE facts (name TEXT PRIMARY KEY, value TEXT NOT NULL)",
    """CREATE TABLE runs (
        id INTEGER PRIMARY KEY, point BLOB NOT NULL, kind TEXT NOT NULL, design BLOB,
        x BLOB NOT NULL, y BLOB, shape TEXT, logical INTEGER NOT NULL, error TEXT, seconds REAL,
        ended TEXT NOT NULL, directory TEXT)""",
    "CREATE INDEX failed ON runs (point) WHERE error IS NOT NULL",
    "CREATE UNIQUE INDEX finished ON runs (point) WHERE error IS NULL",
    f"PRAGMA application_id = {_APPLICATION}",
    f"PRAGMA user_version = {STORE_VERSION}",
)
_OUTCOME = "y, shape, logical, error, seconds, directory"


def _bytes(values: np.ndarray) -> bytes:
    return (np.asarray(values, "<f8") + 0.0).tobytes()  # Adding 0 makes −0 into 0.


def _text(value: str | None) -> str | None:
    return value and value.encode(errors="backslashreplace").decode()


def point_key(kind: str, call: Call) -> bytes:
    """The 16-byte hash of a run's kind and arguments, by which it is looked up."""
    parts = (kind.encode(), *(len(a).to_bytes(8) + _bytes(a) for a in call))
    return hashlib.sha256(b"".join(parts)).digest()[:16]


def _outcome(row: Sequence[Any]) -> Outcome:
    data, shape, logical, error, seconds, directory = row
    y = None
    if data is not None:
        y = np.frombuffer(data, "<f8").reshape(json.loads(shape)).astype(bool if logical else float)
    return Outcome(y, None if error is None else FailedRun(error), seconds, directory)


def _refused_changes(changed: list[str]) -> list[str]:
    """The changes of identity that are refused. A named function's code may have been corrected,
    which gives only a warning; but a lambda is identified by its code alone."""
    return [key for key in changed if not key.endswith(CODE) or "lambda" in key]


@contextlib.contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except sqlite3.OperationalError as error:
        disk = " Is the disk full, or its quota used up?" * ("disk" in str(error))
        raise FileAccessError(f"Cannot use the run store {path}: {error}.{disk}") from error
    except sqlite3.DatabaseError as error:
        raise FileFormatError(f"{path} is not a run store, or is damaged: {error}.") from error


class RunStore:
    """A file that keeps every run of one model, so that none is lost or repeated.

    Give it, or only its path, to a `BlackBox` or a `Command`. Each run is committed as it ends. A
    study that is started again reads the runs that it had finished, and so resumes. Points must
    match exactly, as they do for the same script and key on the same machine.

    Args:
        path: The SQLite file. It is created when first used.
        retry_failed: Whether a point that failed is run again when it is next asked for. Its
            failures stay on record either way.
        accept_changes: A store refuses any model but the one that filled it. This declares that
            the present model gives the same outputs.

    Examples:
        >>> model = uq.BlackBox(np.prod, store="products.db")
        >>> y = uq.evaluate(model, [[2, 3], [4, 5]]), uq.evaluate(model, [[4, 5], [6, 7]])
        >>> print(uq.RunStore("products.db").table()["y"])
        [ 6. 20. 42.]
    """

    def __init__(
        self, path: PathLike, *, retry_failed: bool = True, accept_changes: bool = False
    ) -> None:
        checks.instance(path, "store", (str, os.PathLike), "a file name or a `uq.RunStore`")
        self.path = Path(path).absolute()
        self.retry_failed, self.accept_changes = bool(retry_failed), bool(accept_changes)

    def runs(self) -> tuple[np.ndarray, ...]:
        """The successful runs as `(x, y)`, or for a design model `(designs, x, y)`, to fit to."""
        calls, outcomes, *_ = self._read("AND error IS NULL")
        if not calls:
            raise InvalidValueError(f"The run store {self.path} holds no good run.")
        return *map(np.array, zip(*calls, strict=True)), stack(outcomes)[0]

    def table(self) -> dict[str, np.ndarray]:
        """Every run, failed ones included, as columns by name: pass it to `pandas.DataFrame`.

        After the design, inputs and outputs come "error", which is empty for a successful run,
        "seconds", "ended" (in UTC) and "directory". Gradients are left out.
        """
        calls, outcomes, ended, names = self._read("")
        blocks = [np.array(part) for part in zip(*calls, strict=True)]
        blocks += [stack(outcomes)[0].reshape(len(calls), -1)] if calls else []
        columns: list[tuple[str, Any]] = []
        for block, (role, prefix) in zip(
            blocks[::-1], (("outputs", "y"), ("inputs", "x"), ("design", "d")), strict=False
        ):
            width, labels = block.shape[1], names.get(role) or ()
            if len(labels) != width:
                labels = ("y",) if (prefix, width) == ("y", 1) else default_names(width, prefix)
            columns[:0] = zip(labels, block.T, strict=True)
        columns += [
            ("error", np.array([str(own.error or "") for own in outcomes], object)),
            ("seconds", np.array([own.seconds for own in outcomes], float)),
            ("ended", np.array(ended, object)),
            ("directory", np.array([own.directory or "" for own in outcomes], object)),
        ]
        table: dict[str, np.ndarray] = {}
        for name, values in columns:
            while name in table:
                name += "_"
            table[name] = values
        return table

    def to_csv(self, path: PathLike) -> None:
        """Write `table` as CSV. Text that a spreadsheet would run as a formula gets a quote."""
        if Path(path).resolve() == self.path.resolve():
            raise InvalidValueError(f"{os.fspath(path)} is the store itself. Pick another name.")
        text = self._csv()
        with replacing(path) as file:
            file.write(text.encode())

    def __len__(self) -> int:
        """The number of successful runs."""
        return self._counts()["good runs"]

    def __repr__(self) -> str:
        return Summary(f"RunStore {self.path.name}", self._counts()).text()

    def _csv(self) -> str:
        table = self.table()
        return csv_text(list(table), zip(*table.values(), strict=True))

    def _counts(self) -> dict[str, int]:
        queries = {
            "good runs": "count(*) FROM runs WHERE kind = 'value' AND error IS NULL",
            "gradients": "count(*) FROM runs WHERE kind = 'gradient' AND error IS NULL",
            "failures": "count(*) FROM runs WHERE error IS NOT NULL",
        }
        if not self.path.exists():
            return dict.fromkeys(queries, 0)
        with self._open() as open_store:
            return {k: open_store.query(f"SELECT {query}")[0][0] for k, query in queries.items()}

    def _read(self, condition: str) -> tuple[list[Call], list[Outcome], list[str], dict[str, Any]]:
        if not self.path.exists():
            raise MissingFileError(f"There is no run store {self.path}.")
        with self._open() as open_store:
            rows = open_store.query(
                f"SELECT design, x, ended, {_OUTCOME} FROM runs WHERE kind = 'value' {condition} "
                "ORDER BY id"
            )
            names = open_store.fact("names") or {}
        calls = [tuple(np.frombuffer(a, "<f8") for a in row[:2] if a is not None) for row in rows]
        if len({tuple(map(len, call)) for call in calls}) > 1:
            raise InvalidValueError(f"The runs in {self.path} differ in their number of inputs.")
        return calls, [_outcome(row[3:]) for row in rows], [row[2] for row in rows], names

    def _open(self) -> "OpenStore":
        return OpenStore(self)


class OpenStore:
    """A connection to a store, which threads may share.

    It uses SQLite's rollback journal. The write-ahead log would be quicker, but is not safe on the
    network file systems of clusters.
    """

    def __init__(self, store: RunStore) -> None:
        self.store, self._lock = store, threading.RLock()
        if not store.path.parent.is_dir():
            raise MissingFileError(f"Cannot use the run store {store.path}: no such folder.")
        with _explained(store.path):
            self._connection = sqlite3.connect(
                store.path, timeout=LOCK_TIMEOUT, isolation_level=None, check_same_thread=False
            )
        try:
            self._check_format()
        except BaseException:
            self._connection.close()
            raise

    def __enter__(self) -> "OpenStore":
        return self

    def __exit__(self, *_: object) -> None:
        with contextlib.suppress(sqlite3.Error):
            self._connection.execute("PRAGMA journal_mode = DELETE")
        self._connection.close()

    def query(self, statement: str, *values: Any) -> list[Any]:
        """Execute an SQL statement, and return its rows."""
        with self._lock, _explained(self.store.path):
            return self._connection.execute(statement, values).fetchall()

    @contextlib.contextmanager
    def _transaction(self) -> Iterator[None]:
        with self._lock, _explained(self.store.path), self._connection:
            self._connection.execute("BEGIN IMMEDIATE")
            yield

    def _check_format(self) -> None:
        self.query("PRAGMA synchronous = FULL")
        if not self.query("SELECT 1 FROM sqlite_master LIMIT 1"):
            with self._transaction():  # Another process may have come first.
                for statement in () if self.query("SELECT 1 FROM sqlite_master") else _SCHEMA:
                    self.query(statement)
        if self.query("PRAGMA application_id")[0][0] != _APPLICATION:
            raise FileFormatError(f"{self.store.path} is a database, but not a run store.")
        if (version := self.query("PRAGMA user_version")[0][0]) != STORE_VERSION:
            raise FileFormatError(
                f"The run store {self.store.path} has format version {version}, and this jaxuq "
                f"reads versions up to {STORE_VERSION}. Upgrade jaxuq to open it."
            )
        self.query("PRAGMA journal_mode = PERSIST")  # Reuse one journal file for all the runs.

    def fact(self, name: str) -> Any:
        """The JSON document that the table `facts` holds under this name, or None."""
        rows = self.query("SELECT value FROM facts WHERE name = ?", name)
        return json.loads(rows[0][0]) if rows else None

    def set_fact(self, name: str, value: Any) -> None:
        """Write a JSON document into the table `facts`."""
        self.query("INSERT OR REPLACE INTO facts VALUES (?, ?)", name, json.dumps(value))

    def claim(self, kind: str, identity: Identity, names: dict[str, Any]) -> None:
        """Record the model's identity, or refuse it if the stored runs are another model's."""
        known = self.fact(kind) or {}
        if known.keys() >= identity.keys() and not differences(known, identity):
            return
        with self._transaction():
            old = self.fact(kind) or {}
            good = "SELECT 1 FROM runs WHERE error IS NULL AND kind = ? LIMIT 1"
            if self.store.accept_changes or not self.query(good, kind):
                old = {}
                self.set_fact(f"{kind} shape", None)
            elif changed := differences(old, identity):
                return self._refuse(changed, old, identity)
            self.set_fact(kind, old | identity)
            if kind == "value":
                self.set_fact("names", names)

    def _refuse(self, changed: list[str], old: Identity, new: Identity) -> None:
        cure = (
            "Use another store; or if the outputs are the same as before, say so once with "
            "`uq.RunStore(path, accept_changes=True)`, or `--accept-changes`."
        )
        if not (changed := _refused_changes(changed)):
            return warn(
                "The model's code, or a setting that it reads, has changed since the "
                f"runs in {self.store.path} were made. They are still used. {cure}"
            )
        first = changed[0]
        raise InvalidValueError(
            f"The run store {self.store.path} was made for another model. What differs: "
            f"{listing(changed)}. The {first} was {old.get(first, 'absent')}, and is "
            f"{new.get(first, 'absent')}. {cure}"
        )

    def find(self, point: bytes) -> Outcome | None:
        """The stored outcome of a point, or None if the point has to be run."""
        select = f"SELECT {_OUTCOME} FROM runs WHERE point = ? AND error"
        rows = self.query(f"{select} IS NULL", point)
        if not rows and not self.store.retry_failed:
            rows = self.query(f"{select} IS NOT NULL ORDER BY id DESC LIMIT 1", point)
        return _outcome(rows[0]) if rows else None

    def commit(self, kind: str, identity: Identity, runs: Iterable[tuple[Call, Outcome]]) -> None:
        """Write runs durably. If another process has finished one first, its result stands."""
        ended = datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds")
        with self._transaction():
            if _refused_changes(differences(self.fact(kind), identity)):
                raise FileAccessError(f"Another model has taken over the store {self.store.path}.")
            for call, (y, error, seconds, directory) in runs:
                self.query(
                    "INSERT OR IGNORE INTO runs VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
                    point_key(kind, call),
                    kind,
                    _bytes(call[0]) if len(call) > 1 else None,
                    _bytes(call[-1]),
                    *((None, None) if y is None else (_bytes(y), json.dumps(y.shape))),
                    y is not None and y.dtype == bool,
                    None if error is None else _text(reason(error)),
                    seconds,
                    ended,
                    _text(directory),
                )

    def reject(self, point: bytes, error: Exception) -> None:
        """Mark a run that was stored as successful as failed."""
        self.query(
            "UPDATE runs SET error = ? WHERE point = ? AND error IS NULL", reason(error), point
        )
