"""A real process, driven in lock-step through pipes and killed."""

import os
import random
import signal
import subprocess
import threading

import pytest

import pbranch
from tests.forking import Child
from tests.helpers import COMMAND, Client, rows, sql
from tests.keeping import LOWERING

KILLS = int(os.environ.get("PBRANCH_KILLS", 8)) // 2  # for each of two tests
# The real protocol with a small journal, so that kills land in checkpoints and collections too.
HURRIED = f"""{LOWERING}
import pbranch.__main__, pbranch.storage.journal as journal, persistence.garbage as garbage
journal.MAX_WEIGHT = 40
garbage._SLACK, garbage._GROWTH = 0, 0.01
pbranch.__main__.main()
"""


class Process:
    def __init__(self, command=COMMAND):
        self.child = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0
        )

    def ask(self, line):
        try:
            self.child.stdin.write(line.encode() + b"\n")
        except BrokenPipeError:
            return ""
        return self.child.stdout.readline().decode().rstrip("\n")

    def kill(self):
        self.child.kill()
        self.child.communicate()


def test_rows_branches_and_merge_bases_survive(path):
    process = Process()
    for line in [
        *(f"INIT {path}", "SCHEMA t id:INTEGER,n:INTEGER", "PUT main t 1 n=0", "BRANCH b main"),
        *("PUT b t 1 n=1", "MERGE b main", "PUT b t 1 n=2"),
        *("BEGIN", "PUT main t 2 n=2", "BRANCH lost main"),
    ]:
        assert process.ask(line) == "OK"
    process.kill()
    client = Client(path)
    assert client.send("DUMP main", "BRANCHES") == ["t 1 n=1", "END", "b", "main", "END"]
    assert client.send("MERGE b main", "MERGE b main base=latest") == ["CONFLICT t:1", "OK"]
    client.shell.close()
    assert os.listdir(path.parent) == [path.name]


def script(rng):
    """Commands that cannot fail: each merge brings several rows that only its branch wrote."""
    yield "SCHEMA t id:INTEGER,n:INTEGER"
    for round in range(10**6):
        yield f"BRANCH b{round} main"
        for _ in range(5):
            yield f"PUT b{round} t {rng.randrange(500) * 2} n={rng.randrange(10**6)}"
            yield f"PUT main t {rng.randrange(500) * 2 + 1} n={round}"
        yield f"MERGE b{round} main"


def contents(db):
    return {name: (rows(branch), len(branch.log())) for name, branch in db.items()}


@pytest.mark.parametrize("seed", range(KILLS))
def test_a_kill_at_a_random_moment(path, seed):
    rng = random.Random(seed)
    process = Process([COMMAND[0], "-c", HURRIED])
    assert process.ask(f"INIT {path}") == "OK"
    timer = threading.Timer(rng.uniform(0, 0.15), process.child.kill)
    timer.start()
    model = Client(":memory:")
    for line in script(rng):
        reply = process.ask(line)
        if not reply:
            break
        assert reply == "OK"
        model.ok(line)
    timer.join()
    process.kill()
    with pbranch.open(path) as db:
        found = contents(db)
        assert db.check() == []
    if found != contents(model.shell._db):
        model.ok(line)  # it was done, but not acknowledged
        assert found == contents(model.shell._db)


def step(db, number):
    """Each way to a working copy in turn. Step n leaves the `n` of row n % 100 at 100 + n."""
    key, value = number % 100, 100 + number
    if number % 3 == 0:
        sql(db["main"], f"UPDATE t SET n = {value}, pad = pad || 'x' WHERE id = {key}")
    elif number % 3 == 1:
        db["main"]["t"].put(key, {"n": value})
    else:
        with db.transaction():
            db.branch("side")["t"].put(key, {"n": value})
            db["main"]["t"].put((key + 50) % 100, {"pad": str(number)})
            db.merge("side")
            db.delete_branch("side")


@pytest.mark.parametrize("seed", range(KILLS))
def test_kills_among_kept_copies(cache, path, monkeypatch, seed):
    monkeypatch.setattr("pbranch.storage.journal.MAX_WEIGHT", 40)
    monkeypatch.setattr("persistence.garbage._SLACK", -(1 << 20))
    rng, (acknowledged, acknowledge), done = random.Random(seed), os.pipe(), 0
    with pbranch.open(path) as db:
        columns = {"id": "INTEGER", "n": "INTEGER UNIQUE", "pad": "TEXT"}
        db["main"].create_table("t", columns).put_many((n, {"n": n}) for n in range(100))

    def work(_):
        threading.Timer(delay, os.kill, (os.getpid(), signal.SIGKILL)).start()
        for start in range(done, 10**6, 4):
            with pbranch.open(path) as db:
                for number in range(start, start + 4):
                    step(db, number)
                    os.write(acknowledge, b".")

    for _ in range(3):
        delay = rng.uniform(0.01, 0.1)
        Child(work).join(-signal.SIGKILL)
        os.write(acknowledge, b"!")
        done += os.read(acknowledged, 1 << 16).count(b".")
        with pbranch.open(path) as db:
            stored = [(key, row["n"], row["pad"]) for key, row in db["main"]["t"].items()]
            assert sql(db["main"], "SELECT * FROM t") == stored and db.check() == []
        done += stored[done % 100][1] == 100 + done  # it was done, but not acknowledged
        assert sorted(n for _, n, _ in stored) == list(range(done, done + 100))
    os.close(acknowledged)
    os.close(acknowledge)
