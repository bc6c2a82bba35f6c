"""Keep a simulator's runs in an SQLite file, each from the moment that it ends.

The file holds only numbers and text. Every write is one transaction under SQLite's rollback
journal, so a killed process leaves it whole, and processes on one machine may share it.
docs/reference/format.md describes its tables, which later releases must still read.
"""

import hashlib
import json
import os
import secrets
import sqlite3
import threading
import weakref
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from pymc_randset.common import Array

#: The version of the format, kept as SQLite's ``user_version``.
STORE_VERSION = 1
#: Marks the file as ours, as SQLite's ``application_id``. It spells "RSET".
_APPLICATION = 0x52534554
#: A write waits this many seconds for that of another process.
_PATIENCE = 120.0
_TABLES = (
    "CREATE TABLE settings (name TEXT PRIMARY KEY, value TEXT)",
    """CREATE TABLE runs (
        id INTEGER PRIMARY KEY AUTOINCREMENT, key TEXT, source TEXT,
        requested TEXT, inputs TEXT, outputs TEXT, error TEXT, UNIQUE (key, outputs))""",
    "CREATE TABLE pending (key TEXT PRIMARY KEY, inputs TEXT)",
    "CREATE TABLE starts (question TEXT, last_run INTEGER, UNIQUE (question, last_run))",
)

#: A simulator's arguments by name.
Inputs = Mapping[str, Array]


class Run(NamedTuple):
    """One run of a simulator, which has either `outputs` or an `error`."""

    #: The inputs that were asked for, and those that were used. They differ only by rounding.
    requested: Inputs
    inputs: Inputs
    outputs: Array | None
    error: str = ""
    #: "function" if the simulator's function made it, "requested" if the user did so on request,
    #: and "added" if it was made unasked.
    source: str = "function"
    #: Its number in the store; later runs have greater ones.
    id: int = 0


def _as_text(inputs: Inputs) -> str:
    # Adding 0.0 turns -0.0 into 0.0. JSON keeps every digit of a float.
    return json.dumps({name: (np.asarray(v, float) + 0.0).tolist() for name, v in inputs.items()})


def _from_text(text: str) -> Inputs:
    return {name: np.array(values, float) for name, values in json.loads(text).items()}


def key_of(inputs: Inputs) -> str:
    """Return a digest that is the same only for the very same inputs."""
    return hashlib.sha256(_as_text(dict(sorted(inputs.items()))).encode()).hexdigest()


class Store:
    """The runs of a simulator with outputs of one `shape`; in memory if `path` is None."""

    def __init__(self, path: str | os.PathLike | None, shape: tuple[int, ...]) -> None:
        self.path, self._lock = path and os.path.expanduser(path), threading.RLock()
        try:
            # An executor's own threads write the runs that end after an interrupt.
            self._connection = sqlite3.connect(
                self.path or ":memory:", _PATIENCE, isolation_level=None, check_same_thread=False
            )
            weakref.finalize(self, self._connection.close)
            with self._transaction() as database:
                self._open(database, shape)
        except sqlite3.DatabaseError as error:
            raise ValueError(
                f"`store` {str(path)!r} cannot be used: {error}. Name a new file in a folder that "
                "can be written to, or one that rs.Simulator made."
            ) from None

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        with self._lock, self._connection as database:
            database.execute("BEGIN IMMEDIATE")
            yield database

    def _select(self, query: str, *values: Any) -> list[tuple]:
        with self._lock:
            return self._connection.execute(query, values).fetchall()

    def _open(self, database: sqlite3.Connection, shape: tuple[int, ...]) -> None:
        """Make the tables of a new store, or check that an old one suits the simulator."""
        if not self._select("SELECT name FROM sqlite_master"):
            for table in _TABLES:
                database.execute(table)
            database.execute(f"PRAGMA application_id = {_APPLICATION}")
            database.execute(f"PRAGMA user_version = {STORE_VERSION}")
            self._set(database, "seed", secrets.randbits(62))
        if self._select("PRAGMA application_id") != [(_APPLICATION,)]:
            raise sqlite3.DatabaseError("it is another program's database")
        if (version := self._select("PRAGMA user_version")[0][0]) > STORE_VERSION:
            raise ValueError(
                f"`store` {self.path!r} has format {version}, newer than this release reads. "
                "Upgrade pymc_randset."
            )
        if not self.has_outputs:
            self._set(database, "shape", shape)
        if (stored := tuple(self._setting("shape"))) != shape:
            raise self.of_another_solver(f"its outputs have the shape {stored}, not {shape}")

    def _set(self, database: sqlite3.Connection, name: str, value: Any) -> None:
        database.execute("REPLACE INTO settings VALUES (?, ?)", (name, json.dumps(value)))

    def _setting(self, name: str) -> Any:
        return json.loads(self._select("SELECT value FROM settings WHERE name = ?", name)[0][0])

    def of_another_solver(self, reason: str) -> ValueError:
        """Return the error for a store whose runs must not be mixed with new ones."""
        if not self.path:
            return ValueError(
                f"The simulator's earlier runs are those of another solver: {reason}. Make a new "
                "rs.Simulator."
            )
        return ValueError(
            f"`store` {self.path!r} holds the runs of another solver: {reason}. Name a new file "
            "for this one. The old file is left as it is."
        )

    @property
    def seed(self) -> int:
        """A random number that stays the same for as long as the store is kept."""
        return self._setting("seed")

    @property
    def has_outputs(self) -> bool:
        """Whether any run has succeeded."""
        return bool(self._select("SELECT id FROM runs WHERE outputs != '' LIMIT 1"))

    def add(self, runs: Sequence[Run]) -> None:
        """Write all of some runs or none. One that succeeded replaces a failure at its inputs."""
        with self._transaction() as database:
            for run in runs:
                key = key_of(run.requested)
                outputs = "" if run.outputs is None else json.dumps(run.outputs.tolist())
                row = key, run.source, _as_text(run.requested), _as_text(run.inputs), outputs
                database.execute("DELETE FROM pending WHERE key = ?", (key,))
                database.execute("DELETE FROM runs WHERE key = ? AND outputs = ''", (key,))
                if outputs or not self.find(run.requested):
                    database.execute(
                        "INSERT OR IGNORE INTO runs VALUES (NULL, ?, ?, ?, ?, ?, ?)",
                        (*row, run.error),
                    )

    def _runs(self, condition: str, *values: Any) -> list[Run]:
        columns = "requested, inputs, outputs, error, source, id"
        rows = self._select(f"SELECT {columns} FROM runs {condition} ORDER BY id", *values)
        return [
            Run(_from_text(asked), _from_text(used), np.array(json.loads(y)) if y else None, *rest)
            for asked, used, y, *rest in rows
        ]

    def runs(self) -> list[Run]:
        return self._runs("")

    def find(self, inputs: Inputs) -> Run | None:
        """Return the first run that was made for these inputs, if any was."""
        return next(iter(self._runs("WHERE key = ?", key_of(inputs))), None)

    def pending(self) -> list[Inputs]:
        """Return the inputs that the user has been asked to run, and has not yet."""
        return [
            _from_text(row[0]) for row in self._select("SELECT inputs FROM pending ORDER BY rowid")
        ]

    def request(self, points: Sequence[Inputs]) -> None:
        """Make these the pending inputs."""
        with self._transaction() as database:
            database.execute("DELETE FROM pending")
            rows = [(key_of(inputs), _as_text(inputs)) for inputs in points]
            database.executemany("REPLACE INTO pending VALUES (?, ?)", rows)

    def starts(self, question: str) -> list[int]:
        """Return the last run that existed at each time that a question was begun, in order."""
        rows = self._select("SELECT last_run FROM starts WHERE question = ? ORDER BY 1", question)
        return [row[0] for row in rows]

    def add_start(self, question: str, last_run: int) -> None:
        with self._transaction() as database:
            database.execute("INSERT OR IGNORE INTO starts VALUES (?, ?)", (question, last_run))
