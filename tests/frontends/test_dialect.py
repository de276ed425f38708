"""`pbranch:///` does what `sqlite:///` does. Tests that take `url` or `engine` run on both."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pandas
import pytest
import sqlalchemy as sa
from sqlalchemy.exc import ArgumentError, DatabaseError, IntegrityError, OperationalError
from sqlalchemy.orm import DeclarativeBase, Mapped, Session, mapped_column

import pbranch
from tests.platforms import needs

pytestmark = pytest.mark.usefixtures("entry_points")


class Base(DeclarativeBase):
    pass


class User(Base):
    __tablename__ = "users"
    id: Mapped[int] = mapped_column(primary_key=True)
    name: Mapped[str] = mapped_column(sa.String(20), unique=True)


class Pet(Base):
    __tablename__ = "pets"
    __table_args__ = (sa.CheckConstraint("owner > 0", name="owned"), {"sqlite_autoincrement": True})
    id: Mapped[int] = mapped_column(primary_key=True)
    owner: Mapped[int] = mapped_column(sa.ForeignKey("users.id"), index=True)


@pytest.fixture(params=["sqlite", "pbranch"])
def url(request, path):
    return f"{request.param}:///{path}"


@pytest.fixture
def make():
    engines = []

    def make(url, tables=True, **options):
        engines.append(sa.create_engine(url, **options))
        if tables:
            Base.metadata.create_all(engines[-1])
        return engines[-1]

    yield make
    for engine in engines:
        engine.dispose()


@pytest.fixture
def engine(make, url):
    return make(url)


def names(engine):
    with engine.connect() as connection:
        return connection.scalars(sa.select(User.name).order_by(User.id)).all()


def add(engine, name):
    with Session(engine) as session, session.begin():
        session.add(User(name=name))


def explicit(engine, begin):
    """The recipe that makes every transaction a real one from its start."""
    sa.event.listen(engine, "begin", lambda connection: connection.exec_driver_sql(begin))


def test_two_sessions_of_one_thread(make, url):
    engine = make(url + "?timeout=0.02")
    with Session(engine) as a, Session(engine) as b:
        a.add(User(name="unfinished"))
        a.flush()
        assert b.scalars(sa.select(User)).all() == []
        b.commit()
        b.add(User(name="late"))
        with pytest.raises(OperationalError, match="database is locked") as caught:
            b.flush()
        assert caught.value.orig.sqlite_errorname == "SQLITE_BUSY"
        b.rollback()
        a.rollback()
        b.add(User(name="kept"))
        b.commit()
    assert names(engine) == ["kept"]


def test_a_transaction_moves_between_threads(engine):
    with Session(engine) as session, ThreadPoolExecutor(1) as elsewhere:
        session.add(User(name="a"))
        elsewhere.submit(session.flush).result()
        elsewhere.shutdown()
        session.commit()
    add(engine, "b")
    assert names(engine) == ["a", "b"]


@pytest.mark.parametrize("how", ["default", "BEGIN", "BEGIN IMMEDIATE", "AUTOCOMMIT", "memory"])
def test_four_threads_insert(make, path, how):
    options = {"isolation_level": how} if how == "AUTOCOMMIT" else {}
    engine = make("pbranch://" if how == "memory" else f"pbranch:///{path}?timeout=60", **options)
    if how.startswith("BEGIN"):
        explicit(engine, how)
    with ThreadPoolExecutor(4) as threads:
        list(threads.map(lambda n: add(engine, str(n)), range(80)))
    assert sorted(map(int, names(engine))) == list(range(80))


INSERTER = """
import sys, sqlalchemy
engine = sqlalchemy.create_engine(sys.argv[1])
print(flush=True), input()
for _ in range(20):
    with engine.begin() as connection:
        connection.exec_driver_sql("INSERT INTO users (name) VALUES (hex(randomblob(9)))")
"""


@needs("locks")
def test_four_processes_insert(make, path):
    url = f"pbranch:///{path}?timeout=60"
    engine, pipes = make(url), {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    children = [subprocess.Popen([sys.executable, "-c", INSERTER, url], **pipes) for _ in range(4)]
    for child in children:
        child.stdout.readline()
    with ThreadPoolExecutor(4) as threads:
        list(threads.map(lambda child: child.communicate(b"\n"), children))
    assert [child.returncode for child in children] == [0] * 4
    assert len(names(engine)) == 80


FORKER = """
import os, sys, sqlalchemy
for ping in (False, True):
    engine = sqlalchemy.create_engine(sys.argv[1], pool_pre_ping=ping)
    engine.connect().close()
    child = os.fork()
    if child:
        os.wait()
    with engine.begin() as connection:
        connection.exec_driver_sql("INSERT INTO users (name) VALUES (?)", (f"{ping} {child}",))
    if not child:
        sys.exit()
"""


@needs("locks")
def test_an_engine_outlasts_a_fork(make, path):
    engine = make(f"pbranch:///{path}")
    subprocess.run([sys.executable, "-c", FORKER, str(engine.url)], check=True)
    assert len(names(engine)) == 4


def test_connect_args(make, path):
    url = f"pbranch:///{path}"
    engine, other = make(url, connect_args={"autocommit": False}), make(url)
    for count in range(2):  # the second time, the query is a known one
        with engine.connect() as connection:
            assert len(connection.scalars(sa.select(User.name)).all()) == count
            add(other, str(count))
            assert len(connection.scalars(sa.select(User.name)).all()) == count
    with pytest.raises(ArgumentError, match="no option 'uri' in connect_args"):
        make(url, connect_args={"uri": True})


def test_savepoints(engine):
    with Session(engine) as session:
        session.add(User(name="a"))
        with pytest.raises(IntegrityError), session.begin_nested():
            session.add_all([User(name="b"), User(name="a")])
        with session.begin_nested():
            session.add(User(name="c"))
        session.commit()
    assert names(engine) == ["a", "c"]


def test_a_transaction_has_no_view_until_it_reads(engine):
    with engine.connect() as connection:
        connection.exec_driver_sql("PRAGMA journal_mode = WAL")
        assert connection.scalars(sa.select(User.name)).all() == []
        with connection.begin_nested():
            add(engine, "a")
            assert connection.scalars(sa.select(User.name)).all() == ["a"]
            add(engine, "b")
            assert connection.scalars(sa.select(User.name)).all() == ["a"]
            with pytest.raises(OperationalError, match="database is locked"):
                connection.execute(sa.insert(User).values(name="stale"))
            add(engine, "c")
    assert names(engine) == ["a", "b", "c"]


def test_returning_executemany_and_regexp(engine):
    with engine.begin() as connection:
        assert connection.execute(sa.insert(User), [{"name": "ab"}, {"name": "b"}]).rowcount == 2
        added = connection.scalars(
            sa.insert(User).returning(User.id), [{"name": "ac"}, {"name": "d"}]
        )
        assert added.all() == [3, 4]
        gone = sa.delete(User).where(User.name.regexp_match("^a.$")).returning(User.name)
        assert sorted(connection.scalars(gone)) == ["ab", "ac"]
    assert names(engine) == ["b", "d"]


def test_reflection(make, tmp_path):
    def reflected(scheme):
        found = sa.inspect(make(f"{scheme}:///{tmp_path / scheme}"))
        kinds = "columns pk_constraint foreign_keys indexes unique_constraints check_constraints"
        parts = [getattr(found, f"get_multi_{kind}")() for kind in kinds.split()]
        return repr(
            [*parts, found.get_schema_names(), found.get_temp_table_names(), found.get_view_names()]
        )

    assert reflected("pbranch") == reflected("sqlite")


def test_foreign_keys_are_off_until_turned_on(engine):
    with engine.connect() as connection:
        connection.execute(sa.insert(Pet).values(owner=7))
        connection.commit()
        connection.exec_driver_sql("PRAGMA foreign_keys = ON")
        with pytest.raises(IntegrityError):
            connection.execute(sa.insert(Pet).values(owner=8))


def test_autocommit(engine):
    with engine.connect().execution_options(isolation_level="AUTOCOMMIT") as connection:
        connection.execute(sa.insert(User).values(name="a"))
        add(engine, "b")
    for connection in (engine.connect(), engine.connect()):
        with connection:
            connection.execute(sa.insert(User).values(name="undone"))
    assert names(engine) == ["a", "b"]


def test_dispose_leaves_one_file(engine, path):
    add(engine, "a")
    engine.dispose()
    assert os.listdir(path.parent) == [path.name]
    assert names(engine) == ["a"]


def test_pandas(engine):
    frame = pandas.DataFrame(
        {"n": [1, 2], "x": [0.5, None], "at": pandas.to_datetime(["2020-01-02"] * 2)}
    )
    for mode in ("fail", "append", "replace"):
        frame.to_sql("frame", engine, index=False, if_exists=mode)
    pandas.testing.assert_frame_equal(pandas.read_sql("frame", engine), frame, check_dtype=False)


@pytest.mark.parametrize("scheme", ["sqlite", "pbranch"])
def test_a_relative_path_is_fixed_by_create_engine(make, scheme, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    engine = make(f"{scheme}:///a.db", tables=False)
    (tmp_path / "other").mkdir()
    monkeypatch.chdir("other")
    Base.metadata.create_all(engine)
    assert (tmp_path / "a.db").exists() and not os.listdir()


@pytest.mark.parametrize("url", ["sqlite://", "pbranch://", "pbranch:///:memory:"])
def test_memory_lasts_until_dispose(make, url):
    engine = make(url)
    add(engine, "a")
    assert (names(engine), names(make(url))) == (["a"], [])
    engine.dispose()
    assert sa.inspect(engine).get_table_names() == []


def test_refs_are_read_only(make, db, path):
    main = make(f"pbranch:///{path}")
    add(main, "a")
    db.tag("v1")
    tag, branch = (make(f"pbranch:///{path}?ref={ref}") for ref in ("v1", "main"))
    add(main, "b")
    assert (names(tag), names(branch)) == (["a"], ["a", "b"])
    for engine in (tag, branch):
        with pytest.raises(OperationalError, match="readonly"):
            add(engine, "c")


def test_a_creator_serves_an_open_database(make):
    db = pbranch.open()
    engine = make("pbranch://", creator=lambda: db["main"].connect(timeout=5))
    add(engine, "a")
    engine.dispose()
    assert list(db["main"]["users"]) == [1]


@pytest.mark.parametrize(
    ("rest", "kind", "message"),
    [
        ("/test.db?branch=mian", OperationalError, "no branch 'mian'; did you mean 'main'"),
        ("/test.db?ref=v9", OperationalError, "v9"),
        ("/new.db?branch=dev", OperationalError, "there is no file"),
        ("/new.db?ref=v1", OperationalError, "new.db"),
        ("/no/new.db", OperationalError, "new.db"),
        ("/notes.txt", DatabaseError, "notes.txt"),
        ("/new.db?brnach=dev", ArgumentError, "did you mean 'branch'"),
        ("/new.db?branch=a&branch=b", ArgumentError, "more than once"),
        ("/new.db?branch=a&ref=b", ArgumentError, "not both"),
        ("/new.db?timeout=soon", ArgumentError, "timeout cannot be 'soon'"),
        ("/new.db?timeout=-1", OperationalError, "timeout must be"),
        ("/new.db?durability=some", OperationalError, "durability must be"),
        ("new.db", ArgumentError, "pbranch:///relative.db"),
    ],
)
def test_bad_urls(db, tmp_path, monkeypatch, rest, kind, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "notes.txt").write_text("not a database\n" * 20)
    with pytest.raises(kind, match=message):
        sa.create_engine("pbranch://" + rest).connect()
    assert not os.path.exists("new.db")
