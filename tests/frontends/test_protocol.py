"""The branch protocol's edges and extensions."""

import os
import re
import sqlite3
import subprocess

import pytest

from pbranch.frontends.protocol import serve
from pbranch.frontends.protocol.branches import COMMANDS
from tests.helpers import COMMAND, Client, run


@pytest.fixture
def client(path):
    client = Client(path)
    client.ok("SCHEMA pets id:INTEGER,name:TEXT,legs:INTEGER", "PUT main pets 1 name=Rex,legs=4")
    yield client
    client.shell.close()


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("FLY main", "unknown command"),
        ("INIT", "usage"),
        ("INIT /no/such/folder/x.db", "no folder"),
        ("SCHEMA pets id:INTEGER,name:TEXT", "declared differently"),
        ("SCHEMA t id:FLOAT", "unknown type"),
        ("SCHEMA t id:INTEGER,ID:TEXT", "duplicate column"),
        ("SCHEMA t id:INTEGER,id:TEXT", "duplicate column"),
        ("SCHEMA t id", "column:type"),
        ("SCHEMA t;x id:INTEGER", "not a name"),
        ("SCHEMA sqlite_t id:INTEGER", "reserved"),
        (f"SCHEMA {'t' * 256} id:INTEGER", "limit"),
        ("BRANCH main main", "already exists"),
        ("BRANCH a~1 main", "not a branch name"),
        ("BRANCH new nowhere", "no branch"),
        ("PUT Main pets 1 legs=3", "did you mean 'main'"),
        ("PUT main cats 1 legs=3", "no table"),
        ("PUT main pets 1 legs=3,tail=1", "no column"),
        ("PUT main pets 1 legs=3,LEGS=2", "twice"),
        ("PUT main pets 1 name=Max,legs=four", "does not fit"),
        ("PUT main pets 1 legs=1_0", "does not fit"),
        ("PUT main pets 1 legs=1.5", "does not fit"),
        ("PUT main pets 1 legs=\u0663", "does not fit"),
        ("PUT main pets 1 legs=9223372036854775808", "64 bits"),
        (f"PUT main pets 1 legs={'9' * 5000}", "64 bits"),
        ("PUT main pets 1 legs=", "column=value"),
        ("PUT main pets 1 name=two words", "JSON string"),
        ('PUT main pets 1 name="open', "not closed"),
        ('PUT main pets 1 name="\\ud800"', "not a JSON string"),
        ("PUT main pets 1 id=2", "is the key"),
        ("PUT main pets NULL legs=1", "cannot be NULL"),
        ("GET main pets x", "does not fit"),
        ("GET main pets 9223372036854775808", "64 bits"),
        ("GET main pets 1 extra", "usage"),
        ("DEL main pets", "usage"),
        ("MERGE main main base=newest", "unknown option"),
        ("MERGE nowhere nowhere", "no branch"),
        ("ROLLBACK", "no transaction"),
        ("SAVE main", "usage"),
    ],
    ids=lambda value: value[:40],
)
def test_an_error_is_one_line_and_changes_nothing(client, line, cause):
    (reply,) = client.send(line)
    assert reply.startswith("ERROR ") and cause in reply and len(reply) < 300
    assert client.send("DUMP main", "BRANCHES", "TABLES main") == [
        *("pets 1 name=Rex|legs=4", "END", "main", "END", "pets", "END")
    ]


@pytest.mark.parametrize("line", ["DUMP x", "DUMP", "DIFF main", "LOG x", "SQL main nonsense"])
def test_end_follows_an_error(client, line):
    error, end = client.send(line)
    assert error.startswith("ERROR ") and end == "END"


def test_commands_before_init():
    client = Client()
    for name, command in COMMANDS.items():
        if name not in ("INIT", "HELP", "QUIT"):
            line = " ".join([name, *command.words, "x:TEXT" * command.rest.startswith("<")])
            assert "INIT" in client.send(line)[0]


def test_one_bad_write_among_waiting_ones_fails_alone(client):
    lines = [f"PUT main pets {n} legs={'x' if n in (5, 6, 17) else n}" for n in range(2, 20)]
    replies = client.send(*lines, "DEL main pets 3", "GET main pets 4", "GET main pets 3")
    assert [n for n, reply in enumerate(replies[:-2], 2) if reply != "OK"] == [5, 6, 17]
    assert replies[-2:] == ["name=NULL|legs=4", "NULL"]


def test_names_and_case(client):
    client.ok("schema PETS ID:integer,Name:text,legs:INTEGER", "put main PETS 2 NAME=José")
    client.ok("SCHEMA select from:INTEGER", "PUT main select 1", "BRANCH a/b-1.0 main")
    client.ok("BRANCH Main main", "DEL Main pets 1", "DEL Main pets 1", "MERGE main main")
    assert client.send("DUMP Main") == ["pets 2 name=José|legs=NULL", "select 1", "END"]
    assert client.send("GET main select 1") == [""]


def test_a_name_does_not_end_a_list(client):
    client.ok("BRANCH END main", "SCHEMA END id:INTEGER")
    assert client.send("BRANCHES", "TABLES END") == ['"END"', "main", "END", '"END"', "pets", "END"]


def test_a_failed_init_keeps_the_open_file(client, tmp_path):
    (tmp_path / "notes.txt").write_text("hello")
    assert "not a pbranch file" in client.send(f"INIT {tmp_path}/notes.txt")[0]
    assert client.send("GET main pets 1") == ["name=Rex|legs=4"]


@pytest.mark.parametrize("mode", ["DELETE", "WAL"])
def test_another_sqlite_file_is_left_untouched(path, mode):
    connection = sqlite3.connect(path)
    connection.executescript(f"PRAGMA journal_mode = {mode}; CREATE TABLE t (a)")
    connection.close()
    before = path.read_bytes()
    assert "pbranch import" in Client().send(f"INIT {path}")[0]
    assert path.read_bytes() == before and os.listdir(path.parent) == [path.name]


def test_quoted_values_and_further_types(client):
    client.ok('SCHEMA "my t" k:TEXT,r:REAL,b:BLOB,"a b":TEXT')
    client.ok('PUT main "my t" "x y" r=1, b=x\'00FF\' , "a b"="Rex, \\"Jr\\"=|\\n\\u009b"')
    client.ok('PUT main "my t" z r=-1e999,"a b"="NULL"', "PUT main pets 1 name=NULL")
    assert client.send("DUMP main") == [
        '"my t" "x y" r=1.0|b=x\'00ff\'|"a b"="Rex, \\"Jr\\"=|\\n\\u009b"',
        '"my t" z r=-9e999|b=NULL|"a b"="NULL"',
        "pets 1 name=NULL|legs=4",
        "END",
    ]


def test_history_commands(client):
    (first,) = client.send('SAVE main First "pet"')
    client.ok("TAG v1 main", "BRANCH vet v1", "PUT vet pets 1 legs=3", "PUT main pets 1 name=Max")
    assert client.send(f"GET {first[:8]} pets 1", "GET main~0 pets 1") == ["name=Rex|legs=4"] * 2
    assert re.fullmatch(rf'{first} \S+Z \S+ "First \\"pet\\""', client.send("LOG v1")[0])
    assert client.send("CONFLICTS vet main") == ["pets:1 row name,legs", "END"]
    assert client.send("CONFLICTS vet main by=cell") == ["END"]
    client.ok("MERGE vet main resolve=theirs")
    assert client.send("GET main pets 1") == ["name=Rex|legs=3"]
    assert "tag, not a branch" in client.send("PUT v1 pets 1")[0]


def test_transactions(client, path):
    client.ok("BEGIN", "PUT main pets 1 legs=3", "BEGIN", "BRANCH b main", "ROLLBACK", "BEGIN")
    assert client.send("BRANCHES") == ["main", "END"]
    assert Client(path).send("GET main pets 1") == ["name=Rex|legs=4"]
    assert "transaction is open" in client.send(f"INIT {path}")[0]
    client.ok("COMMIT", "COMMIT")
    assert Client(path).send("GET main pets 1") == ["name=Rex|legs=3"]


def test_sql(client):
    assert client.send("SQL main UPDATE pets SET legs = legs + 1", "GET main pets 1") == [
        *("END", "name=Rex|legs=5")
    ]
    assert client.send("SQL main SELECT name, legs * 2 AS n FROM pets") == ["name=Rex|n=10", "END"]
    assert "readonly" in client.send("SQL main~0 CREATE TABLE t (a)")[0]
    client.send("SQL main CREATE UNIQUE INDEX one ON pets (name)")
    replies = client.send("PUT main pets 2 name=Rex", "PUT main pets 3 name=Max")
    assert "UNIQUE" in replies[0] and replies[1] == "OK"


def test_input_as_editors_save_it(tmp_path):
    script = (
        f"\ufeffinit  {tmp_path}/a b.db \r\n\r\n  \nSCHEMA  t  id:INTEGER, s:TEXT\r\n".encode()
        + b"DUMP \xff\nPUT main t 007 s=\xc3\xa9\r\nGET main t 7"
    )
    done = run(stdin=script, env=os.environ | {"LC_ALL": "C", "PYTHONIOENCODING": "ascii"})
    assert done.stdout.decode() == "OK\nOK\nERROR the line is not UTF-8\nEND\nOK\ns=é\n"
    assert (done.returncode, done.stderr, os.listdir(tmp_path)) == (0, b"", ["a b.db"])


def test_quit_ends_the_session_and_drops_open_transactions(path):
    done = run(stdin=f"INIT {path}\nBEGIN\nBRANCH b main\nQUIT\nHELP\n".encode())
    assert (done.returncode, done.stdout) == (0, b"OK\nOK\nOK\n")
    assert Client(path).send("BRANCHES") == ["main", "END"]


def test_a_long_line_is_not_kept(monkeypatch):
    class Endless:
        chunks = iter([b"DUMP "] + [b"x" * 1000] * 1000 + [b"\nHELP\n", b""])

        def read1(self, size):
            return next(self.chunks)

    monkeypatch.setattr(serve, "MAX_LINE", 5000)
    sizes = []
    decoded = serve._decoded
    monkeypatch.setattr(serve, "_decoded", lambda line: sizes.append(len(line)) or decoded(line))
    (lines,) = serve.waiting_lines(Endless())
    error, end, first, *_ = Client().send(*lines)
    assert ("limit" in error, end, first, max(sizes)) == (True, "END", "INIT <path>", 5005)


def test_a_closed_pipe_is_quiet(path):
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    with subprocess.Popen(COMMAND, **pipes) as process:
        process.stdout.close()
        process.stdin.write(f"INIT {path}\nHELP\n".encode())
        process.stdin.close()
        assert (process.stderr.read(), process.wait()) == (b"", 0)
    assert os.listdir(path.parent) == [path.name]
