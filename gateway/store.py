"""The gateway's state in SQLite. docs/recordings.md describes the schema."""

import contextlib
import json
import logging
import sqlite3
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from schemas.base import Json
from schemas.errors import Invalid, Unavailable

log = logging.getLogger(__name__)

#: Each takes the schema one version on. A released one is never edited.
MIGRATIONS = (
    """
    CREATE TABLE documents (
        kind TEXT NOT NULL, name TEXT NOT NULL, body TEXT NOT NULL, PRIMARY KEY (kind, name)
    );
    CREATE TABLE logs (
        number INTEGER PRIMARY KEY, log TEXT NOT NULL, key TEXT NOT NULL, body TEXT NOT NULL,
        UNIQUE (log, key)
    );
    CREATE INDEX logs_in_order ON logs (log, number);
    """,
)
LOG_LENGTH = 100_000
_TRIM_EVERY = 1000


class Store:
    """Commits go to a write-ahead log with no sync of their own, so the event loop can make them."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._appended: dict[str, int] = {}
        try:
            path.touch(mode=0o600)
            self._db = sqlite3.connect(path, isolation_level=None)
        except (OSError, sqlite3.Error) as error:
            raise Unavailable(f"{path} cannot be opened: {error}") from None
        try:
            self._migrate()
        except BaseException:
            self._db.close()
            raise

    def close(self) -> None:
        self._db.close()

    def documents(self, kind: str) -> dict[str, Json]:
        rows = self._run("SELECT name, body FROM documents WHERE kind = ? ORDER BY rowid", kind)
        return {name: json.loads(body) for name, body in rows}

    def put(self, kind: str, name: str, body: Json) -> None:
        statement = "INSERT INTO documents VALUES (?, ?, ?) ON CONFLICT DO UPDATE SET body = excluded.body"
        self._run(statement, kind, name, json.dumps(body))

    def delete(self, kind: str, name: str) -> None:
        self._run("DELETE FROM documents WHERE kind = ? AND name = ?", kind, name)

    def log_put(self, name: str, key: str, body: Json) -> None:
        """Add an entry, or replace the one with this key in its place. A log keeps its newest entries."""
        statement = "INSERT INTO logs VALUES (NULL, ?, ?, ?) ON CONFLICT DO UPDATE SET body = excluded.body"
        self._run(statement, name, key, json.dumps(body))
        self._appended[name] = self._appended.get(name, 0) + 1
        if self._appended[name] % _TRIM_EVERY == 0:
            oldest = "SELECT number FROM logs WHERE log = ? ORDER BY number DESC LIMIT 1 OFFSET ?"
            self._run(f"DELETE FROM logs WHERE log = ? AND number <= ({oldest})", name, name, LOG_LENGTH)

    def log_get(self, name: str, key: str) -> Json | None:
        rows = self._run("SELECT body FROM logs WHERE log = ? AND key = ?", name, key)
        return json.loads(rows[0][0]) if rows else None

    def log_tail(self, name: str, count: int) -> list[Json]:
        """The newest entries, oldest first."""
        rows = self._run("SELECT body FROM logs WHERE log = ? ORDER BY number DESC LIMIT ?", name, count)
        return [json.loads(body) for (body,) in reversed(rows)]

    def log_delete(self, name: str, **matching: str) -> None:
        """Every entry; or those whose fields have these values."""
        tests = " AND json_extract(body, ?) = ?" * len(matching)
        values = [value for key, wanted in matching.items() for value in (f"$.{key}", wanted)]
        self._run(f"DELETE FROM logs WHERE log = ?{tests}", name, *values)

    def log_names(self) -> list[str]:
        return [name for (name,) in self._run("SELECT DISTINCT log FROM logs")]

    def checkpoint(self) -> None:
        """Sync, and empty the write-ahead log, which still holds what was deleted."""
        self._run("PRAGMA wal_checkpoint(TRUNCATE)")

    @contextlib.contextmanager
    def if_possible(self) -> Iterator[None]:
        """For bookkeeping that must not stop samples, or a stop, when the disk is full."""
        try:
            yield
        except Unavailable as problem:
            log.debug("%s", problem.detail)

    def _run(self, statement: str, *values: object) -> list[Any]:
        try:
            return self._db.execute(statement, values).fetchall()
        except sqlite3.Error as error:
            raise Unavailable(f"the gateway's state in {self._path} cannot be used: {error}") from None

    def _migrate(self) -> None:
        [(version,)] = self._run("PRAGMA user_version")
        if version > len(MIGRATIONS):
            raise Invalid(
                f"{self._path} has schema {version}, and this release reads up to {len(MIGRATIONS)}"
            )
        for pragma in ("journal_mode = WAL", "synchronous = NORMAL", "secure_delete = ON"):
            self._run(f"PRAGMA {pragma}")
        for number, script in enumerate(MIGRATIONS[version:], version + 1):
            self._db.executescript(f"BEGIN; {script} PRAGMA user_version = {number}; COMMIT;")
