import contextlib
import sqlite3

import pytest

from gateway import store
from gateway.store import Store
from schemas.errors import Invalid, Unavailable


def test_a_later_schema_is_migrated_to_and_never_read_by_an_earlier_release(tmp_path, monkeypatch):
    with contextlib.closing(Store(path := tmp_path / "state")) as first:
        first.put("subject", "s01", {"name": "s01"})
    with monkeypatch.context() as patch:
        patch.setattr(store, "MIGRATIONS", (*store.MIGRATIONS, "CREATE TABLE later (x);"))
        with contextlib.closing(Store(path)) as second:
            assert second.documents("subject") == {"s01": {"name": "s01"}}
    with contextlib.closing(sqlite3.connect(path)) as database:
        assert database.execute("PRAGMA user_version").fetchone() == (len(store.MIGRATIONS) + 1,)
    with pytest.raises(Invalid, match="this release reads up to"):
        Store(path)


def test_a_foreign_file_is_named_and_left_alone(tmp_path):
    (path := tmp_path / "state").write_text("my notes " * 100)
    with pytest.raises(Unavailable, match="not a database"):
        Store(path)
    assert path.read_text() == "my notes " * 100


def test_a_log_keeps_its_newest_entries_in_order(tmp_path, monkeypatch):
    monkeypatch.setattr(store, "LOG_LENGTH", 10)
    with contextlib.closing(Store(tmp_path / "state")) as state:
        for number in range(1000):
            state.log_put("log", str(number), {"number": number})
        state.log_put("log", "995", {"number": "replaced"})
        assert [each["number"] for each in state.log_tail("log", 99)] == [
            *range(990, 995),
            "replaced",
            *range(996, 1000),
        ]
