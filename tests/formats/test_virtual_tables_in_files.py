"""Full-text and R-tree tables through import, export, checkouts and remotes."""

import sqlite3
from contextlib import closing

import pytest

import pbranch
from pbranch.schema import virtual
from pbranch.schema.definitions import Catalog, SchemaObject

APP = """
    CREATE TABLE docs (id INTEGER PRIMARY KEY, body);
    INSERT INTO docs VALUES (1, 'red fox');
    CREATE VIRTUAL TABLE f USING fts5 (body, content=docs, content_rowid=id);
    INSERT INTO f (f) VALUES ('rebuild');
    INSERT INTO f (f, rank) VALUES ('rank', 'bm25(2.0)');
    CREATE VIRTUAL TABLE words USING fts5vocab (f, row);
    CREATE VIRTUAL TABLE implied USING fts4 (content=docs);
    INSERT INTO implied (implied) VALUES ('rebuild');
    CREATE VIRTUAL TABLE "o w'n" USING fts4 (a, tokenize=porter, languageid=lang);
    INSERT INTO "o w'n" (docid, a, lang) VALUES (40, 'foxes', 3);
    CREATE VIRTUAL TABLE terms USING fts4aux ("o w'n");
    CREATE VIRTUAL TABLE r USING rtree (id, a, b, +note);
    INSERT INTO r VALUES (5, 0.1, 1e30, 'x'), (6, -16777217, 16777217, 1.0);
"""
QUESTIONS = [
    "SELECT rowid, rank FROM f('red')",
    "SELECT * FROM words",
    "SELECT docid FROM implied WHERE body MATCH 'red'",
    """SELECT docid FROM "o w'n" WHERE a MATCH 'fox' AND lang = 3""",
    "SELECT * FROM terms WHERE languageid = 3",
    "SELECT *, typeof(note) FROM r ORDER BY id",
]


def change(path, script):
    with closing(sqlite3.connect(path)) as connection:
        connection.executescript(script)


def answers(connection):
    with closing(connection):
        return [connection.execute(sql).fetchall() for sql in QUESTIONS]


@pytest.fixture
def app(tmp_path):
    change(tmp_path / "app.db", APP)
    return tmp_path / "app.db"


def test_a_round_trip_changes_nothing(db, app, tmp_path):
    main, wanted = db["main"], answers(sqlite3.connect(app))
    main.import_file(app)
    main.commit("import")
    assert sorted(main) == ["docs", "o w'n", "r"] and all(wanted)
    main.export(tmp_path / "out.db")
    assert answers(main.connect()) == answers(sqlite3.connect(tmp_path / "out.db")) == wanted
    main.import_file(tmp_path / "out.db", replace=True)
    assert not main.status() and db.check() == []


def test_a_table_takes_its_indexes_along(db, app, tmp_path):
    db["main"].import_file(app, table="docs")
    db["main"].export(tmp_path / "out.db", table="docs")
    with closing(sqlite3.connect(tmp_path / "out.db")) as connection:
        assert connection.execute("SELECT term FROM words").fetchall() == [("fox",), ("red",)]


def test_an_index_stays_behind_with_its_content(cli, app):
    notes = cli("import our.db --exclude docs", app).err
    assert "'f': it uses 'docs'" in notes and "'words': it uses 'f'" in notes


def test_a_sync_carries_rows_both_ways_and_spares_what_is_not_versioned(db, app):
    change(
        app, "CREATE VIRTUAL TABLE bare USING fts5 (a, content=''); INSERT INTO bare VALUES ('x')"
    )
    main = db["main"]
    main.import_file(app)
    main.commit("import")
    change(app, """DELETE FROM r WHERE id = 5; INSERT INTO "o w'n" (a, lang) VALUES ('fox', 3)""")
    main["docs"].put(2, {"body": "red hen"})
    main["r"].put(7, {"a": 0.3, "b": 0.7})
    db.sync(app)
    found = answers(sqlite3.connect(app))
    assert found == answers(main.connect())
    assert found[2:4] == [[(1,), (2,)], [(40,), (41,)]] and list(main["r"]) == [6, 7]
    head = main.head.id
    change(app, "VACUUM")
    db.sync(app)
    assert main.head.id == head
    with closing(sqlite3.connect(app)) as connection:
        assert connection.execute("SELECT rowid FROM bare('x')").fetchall() == [(1,)]


def test_a_checkout_switches_definitions(db, app, tmp_path):
    plain = tmp_path / "plain.db"
    db["main"].create_table("other", {"id": "INTEGER"})
    db["main"].commit("start")
    db.branch("dev").import_file(app)
    for branch in ("dev", "main", "dev"):
        db.checkout(plain, branch=branch)
    assert answers(sqlite3.connect(plain)) == answers(sqlite3.connect(app))


def test_an_unknown_module_or_tokenizer_is_named(cli, app):
    change(
        app,
        """CREATE VIRTUAL TABLE odd USING fts5 (a, tokenize=ascii);
        PRAGMA writable_schema = ON;
        UPDATE sqlite_master SET sql = replace(sql, 'ascii', 'mine') WHERE name = 'odd';
        INSERT INTO sqlite_master VALUES ('table', 'v', 'v', 0, 'CREATE VIRTUAL TABLE v USING vec0(a)')""",
    )
    notes = cli("import our.db", app).err
    assert "'odd': no such tokenizer: mine" in notes and "'v': the module 'vec0'" in notes
    assert "odd_" not in notes + cli("our.db .tables").out


def test_a_clone_has_them(db, app, tmp_path):
    db["main"].import_file(app)
    db["main"].commit("import")
    db.remote("origin", f"{tmp_path}/shared/")
    db.push()
    with pbranch.clone(tmp_path / "shared", tmp_path / "clone.db") as clone:
        assert answers(clone["main"].connect()) == answers(sqlite3.connect(app))


@pytest.mark.parametrize("using", ["dbstat", "fts5 (a)"])
def test_a_received_definition_must_be_what_it_is_listed_as(using):
    item = SchemaObject("virtual table", "v", "v", f"CREATE VIRTUAL TABLE v USING {using}")
    with pytest.raises(pbranch.InputError):
        virtual.require_sound(Catalog((), (item,)))


def test_a_sheet_is_rounded_and_cannot_make_the_table_plain(db, app, tmp_path):
    main, sheet = db["main"], tmp_path / "r.csv"
    main.import_file(app)
    sheet.write_text("id,a,b,note\n1,0.1,0.2,x\n")
    main.import_file(sheet)
    stored = main.connect().execute("SELECT a, b, note FROM r WHERE id = 1").fetchone()
    assert tuple(main["r"][1].values()) == stored != (0.1, 0.2, "x")
    sheet.write_text("other\nx\n")
    with pytest.raises(pbranch.InputError, match="virtual table"):
        main.import_file(sheet, replace=True)


def test_an_index_that_goes_by_hidden_rowids_is_named(cli):
    change(
        "app.db",
        """CREATE TABLE t (k TEXT PRIMARY KEY); CREATE VIRTUAL TABLE f USING fts5 (k);
        CREATE TRIGGER i AFTER INSERT ON t BEGIN
            INSERT INTO f (k, rowid) VALUES (new.k, new.rowid); END""",
    )
    assert "hidden rowids of 't'" in cli("import our.db app.db").err
