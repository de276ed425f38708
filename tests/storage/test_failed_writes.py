"""After a failed write or Ctrl-C at any point, the operation happened wholly or not at all."""

import os
import shutil
import signal
import sqlite3
import sys
from itertools import count
from pathlib import Path

import pytest

import pbranch
from pbranch.storage import journal
from persistence import connection, leases
from tests.helpers import rows, sql
from tests.platforms import needs

SOURCES = tuple(str(Path(module.__file__).parent) for module in (pbranch, connection))


def import_csv(db):
    source = Path(db._store.disk.file.connection.path).with_suffix(".csv")
    source.write_text("id,v\n1,a\n2,b\n")
    db["main"].import_file(source, table="new")


def in_transaction(db):
    with db.transaction():
        db["main"]["t"].put(1, {"n": -1})
        db.branch("new")


def checkpoint(db):
    db["main"]["t"].put_many((key, {"n": -1}) for key in range(70))


OPERATIONS = {
    "put": lambda db: db["main"]["t"].put(1, {"n": -1}),
    "merge": lambda db: db.merge("other"),
    "import": import_csv,
    "checkpoint": checkpoint,
    "gc": lambda db: db.gc(),
    "sql": lambda db: sql(db["main"], "UPDATE t SET n = -1 WHERE id < 3"),
    "guarded put": lambda db: db["main"]["u"].put_many({1: {"n": 1}, 2: {"n": 2}}),
    "transaction": in_transaction,
}


@pytest.fixture
def fresh(path, monkeypatch):
    """Opens copies of one file, each with a checkpoint, garbage and a journal."""
    monkeypatch.setattr(journal, "MAX_WEIGHT", 60)
    monkeypatch.setattr("persistence.garbage._SLACK", -(1 << 20))  # a collection is always due
    with pbranch.open(path) as db:
        db["main"].create_table("u", {"id": "INTEGER", "n": "INTEGER UNIQUE"})
        table = db["main"].create_table("t", {"id": "INTEGER", "n": "INTEGER"})
        table.put_many((key, {"n": key}) for key in range(100))
        db.branch("other")["t"].put_many({5: {"n": 0}, 95: {"n": 0}})

    def fresh():
        copy = shutil.copy(path, path.with_name("copy.db"))
        db = pbranch.open(copy, timeout=0)
        db["main"]["t"].put(50, {"n": 0})
        return db, copy

    return fresh


def contents(db):
    return {name: (rows(branch), len(branch.log())) for name, branch in db.items()}


def each_point(fresh, operation, inject, stride=1):
    """`inject(point, run)` runs the operation with a fault at that point, and tells if it came."""
    db, _ = fresh()
    before = contents(db)
    operation(db)
    after = contents(db)
    db.close()
    needs_file_alone = operation is OPERATIONS["gc"] and not leases.SHARED
    for point in count(0, stride):
        db, copy = fresh()
        came, failed = inject(point, lambda: operation(db))  # noqa: B023
        found = contents(db)
        assert found in ([before, after] if failed else [after]), point
        with pbranch.open(copy, readonly=True) as other:
            assert contents(other) == found, point
            if found == before and not needs_file_alone:
                operation(db)
            else:
                db["main"]["t"].put(7, {"n": 0})
            assert contents(other) == contents(db), point
            assert found == after or contents(db) == after, point
            assert other.check() == []
        if needs_file_alone:
            operation(db)
        db.close()
        if not came:
            break
    return point


@pytest.mark.parametrize("name", OPERATIONS)
@pytest.mark.parametrize("moment", ["before", "after"])
def test_an_error_at_each_statement(fresh, monkeypatch, name, moment):
    def inject(point, run):
        calls = count()

        def failing(method):
            def wrapper(self, statement, *arguments):
                due = statement != "ROLLBACK" and next(calls) == point
                if not due or moment == "after":
                    result = method(self, statement, *arguments)
                if due:
                    raise pbranch.StorageError("disk I/O error")
                return result

            return wrapper

        with monkeypatch.context() as patch:
            for method in ("run", "run_many", "try_insert"):
                patch.setattr(
                    connection.Connection, method, failing(getattr(connection.Connection, method))
                )
            try:
                run()
                failed = False
            except (pbranch.StorageError, sqlite3.OperationalError):
                failed = True
        return next(calls) > point, failed

    assert each_point(fresh, OPERATIONS[name], inject) > 2


@pytest.mark.parametrize("name", ["gc", "checkpoint"])
def test_a_failed_collection_without_shared_leases_unlocks_the_file(fresh, monkeypatch, name):
    monkeypatch.setattr(leases, "SHARED", False)
    test_an_error_at_each_statement(fresh, monkeypatch, name, "before")


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")  # in a __del__
@pytest.mark.parametrize(
    ("name", "stride"),
    list(zip(OPERATIONS, [1, 11, 41, 53, 17, 23, 23, 3], strict=True)),
)
def test_ctrl_c_at_each_step(fresh, name, stride):
    last = []

    def inject(point, run):
        steps = count()

        def interrupt(frame, event, _):
            # Python runs a signal's handler as a function starts and as a call returns.
            ours = frame.f_code.co_filename.startswith(SOURCES)
            if ours and event in ("call", "c_return") and next(steps) == point:
                raise KeyboardInterrupt

        try:
            sys.setprofile(interrupt)
            run()
            failed = False
        except (KeyboardInterrupt, sqlite3.OperationalError, pbranch.Error) as error:
            failed, last[:] = True, [error]  # its traceback keeps the frames alive, as in a REPL
        finally:
            sys.setprofile(None)
        return next(steps) > point, failed

    stride = 1 if "PBRANCH_EVERY_STEP" in os.environ else stride
    assert each_point(fresh, OPERATIONS[name], inject, stride) > 30


@needs("rlimit")
def test_a_disk_that_really_fills(db, users, path):
    import resource

    previous = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    try:
        resource.setrlimit(resource.RLIMIT_FSIZE, (200_000, limits[1]))
        with pytest.raises(pbranch.StorageError):
            for key in count(3):
                users.put(key, {"name": "x" * 5000})
        assert list(users) == list(range(1, key))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, previous)
    users.put(key)
    assert list(pbranch.open(path)["main"]["users"]) == list(range(1, key + 1))
