"""The log's file: finding entries, dropping them, its migration and its copies."""

import math
import shutil
import sqlite3
import time
import zipfile
from contextlib import closing
from pathlib import Path

import pytest
from hypothesis import given, settings, strategies as st
from wall_clock import set_wall_clock

import onlinekrig as ok
from onlinekrig.storage import log_file
from onlinekrig.storage.log import Commit, Entry, Log, Receipt, StorageError

FIXTURES = Path(__file__).parents[1] / "fixtures"
TIMES = st.one_of(st.integers(-5, 5).map(float), st.floats(allow_nan=False, allow_infinity=False))
SPANS = st.tuples(TIMES, TIMES).map(lambda ends: tuple(sorted(ends)))


@pytest.fixture
def log(tmp_path):
    with closing(Log(tmp_path / "data")) as opened:
        yield opened


def steps_of(log, work):
    """How many instructions SQLite runs for some work. Unlike a time, it is repeatable."""
    counted = []
    log._db.set_progress_handler(lambda: counted.append(None), 1)
    work()
    log._db.set_progress_handler(None, 0)
    return len(counted)


def test_entries_are_found_by_their_times(log):
    @settings(max_examples=60, derandomize=True, deadline=None)
    @given(st.lists(st.none() | SPANS, max_size=12), SPANS)
    def check(spans, asked):
        stream = log.create("model", "m", {}).id
        log.commit(stream, Commit([Entry("observe", b"%d" % n, span) for n, span in enumerate(spans)]))
        log.commit(stream, Commit([Entry("forget", b"")]))
        found = [int(entry.body) for _, entry in log.entries_within(stream, *asked)]
        log.delete(stream)
        assert found == [n for n, span in enumerate(spans) if not span or (span[0] <= asked[1] and span[1] >= asked[0])]

    check()


def test_pruning_and_finding_cost_the_same_in_a_long_log(log):
    stream = log.create("model", "m", {}).id

    def work():
        log.prune(None)
        log.prune(stream, retention=3600)
        assert len(list(log.entries_within(stream, 50, 60))) == 11
        assert not list(log.entries(stream, kinds=["forget", "correct"]))
        assert log.notes(stream, "rejected", 10) == log.notes(None, "rejected", 10) == []

    def grown_to(first, count):
        entries = [Entry("observe", b"", (n, n)) for n in range(first, count)]
        receipts = {str(n): Receipt("", b"") for n in range(first, count)}
        log.save_snapshot(stream, log.commit(stream, Commit(entries, receipts)), b"state")
        return steps_of(log, work)

    short = grown_to(0, 100)
    assert grown_to(100, 20_000) <= 1.1 * short


def test_retention_drops_what_is_old_and_in_the_snapshot(log, monkeypatch):
    stream, other = (log.create("model", name, {}).id for name in "ab")
    log.commit(other, Commit([Entry("observe", b"")]))
    covered = log.commit(stream, Commit([Entry("observe", b"")] * 2500, {"key": Receipt("", b"")}))
    tail = log.commit(stream, Commit([Entry("observe", b"")]))
    log.save_snapshot(stream, covered, b"state")
    later = time.time() + 8 * 86400
    set_wall_clock(monkeypatch, lambda: later)
    log.prune(stream, retention=86400, receipt_seconds=math.inf)
    assert [number for number, _ in log.entries(stream)] == [tail]
    assert len(list(log.entries(other))) == 1 and log.receipt(stream, "key")
    log.prune(stream)
    assert log.receipt(stream, "key") is None


def test_spec_snapshot_and_facts_are_one_transaction(log):
    stream = log.create("model", "m", {"window": 1}).id
    first = log.commit(stream, Commit([Entry("observe", b"")], facts={"a": 1, "b": [2]}))
    change = {"facts": {"a": None, "b": 3}, "spec": {"window": 2}, "snapshot": b"new"}
    with pytest.raises(StorageError):
        log.commit(stream, Commit([Entry("rebuild", b"")], {"key": Receipt(None, b"")}, **change))
    assert (log.streams("model")[0].spec, log.snapshot(stream), log.recall(stream, "a")) == ({"window": 1}, (0, b""), 1)
    last = log.commit(stream, Commit([Entry("rebuild", b"")], **change))
    log.save_snapshot(stream, first, b"of the model before, and late")
    assert (log.streams("model")[0].spec, log.snapshot(stream)) == ({"window": 2}, (last, b"new"))
    assert (log.recall(stream, "a"), log.recall(stream, "b"), log.recall(None, "b")) == (None, 3, None)


def test_a_deletion_that_was_cut_short_is_finished(log, monkeypatch):
    stream = log.create("model", "m", {}).id
    log.commit(stream, Commit([Entry("observe", b"")] * 2500, notes=[("rejected", {})], facts={"a": 1}))
    with monkeypatch.context() as patch:
        patch.setattr(log, "_drop_deleted", lambda: None)
        log.delete(stream)
    assert log.streams("model") == [] and log.create("model", "m", {}).id != stream
    log.prune(None)
    assert not list(log.entries(stream)) and not log.notes(None, "rejected", 1) and not log.recall(stream, "a")


def contents(folder):
    queries = ["* FROM streams", "seq, stream, at, kind, body FROM entries", "* FROM snapshots", "* FROM receipts"]
    with closing(sqlite3.connect(folder / "log.sqlite")) as db:
        tables = [sorted(db.execute(f"SELECT {query}")) for query in [*queries, "* FROM notes"]]
        return db.execute("PRAGMA user_version").fetchone()[0], tables


def test_the_migration_keeps_every_row_or_changes_nothing(tmp_path, monkeypatch):
    with zipfile.ZipFile(FIXTURES / "data-1.zip") as archive:
        archive.extractall(tmp_path)
    released, rows = contents(tmp_path)
    assert released == 1 and rows[1]
    with monkeypatch.context() as patch:
        patch.setattr(log_file, "_STEPS", (*log_file._STEPS, "SELECT a_fault;"))
        with pytest.raises(ok.InputError, match="cannot open"):
            Log(tmp_path)
    assert contents(tmp_path) == (1, rows)
    with closing(Log(tmp_path)) as log:
        stream = log.streams("model")[0].id
        numbers = [number for number, _ in log.entries(stream, kinds=["observe"])]
        assert numbers and [number for number, _ in log.entries_within(stream, 7, 7)] == numbers
        log.set_spans(dict.fromkeys(numbers[1:], (8, 9)))
        assert [number for number, _ in log.entries_within(stream, 7, 7)] == numbers[:1]
    assert contents(tmp_path) == (log_file.FORMAT, rows)


def test_a_backup_beside_an_old_journal_is_refused(log, tmp_path):
    log.create("model", "m", {})
    (tmp_path / "copy").mkdir()
    shutil.copy(log.folder / "log.sqlite-wal", tmp_path / "copy")
    with pytest.raises(ok.InputError, match=r"log\.sqlite-wal"):
        log_file.back_up(log.folder, tmp_path / "copy")
    assert [path.name for path in (tmp_path / "copy").iterdir()] == ["log.sqlite-wal"]


def test_a_backup_that_was_killed_does_not_spoil_the_next(log, tmp_path):
    log.create("model", "m", {})
    (tmp_path / "copy").mkdir()
    (tmp_path / "copy" / "log.partial").write_bytes(b"half a copy" * 100)
    log_file.back_up(log.folder, tmp_path / "copy")
    assert contents(tmp_path / "copy") == contents(log.folder)
