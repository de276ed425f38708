"""A program's writes, a branch's, syncs and kills in any order, against a model."""

import json
import os
import random
import signal
import subprocess
import sys
from itertools import count
from pathlib import Path

import pytest

from tests.checkouts.conftest import both_journals
from tests.platforms import require

SEEDS = range(int(os.environ.get("PBRANCH_SYNC_SEEDS", 1)))


@pytest.fixture(scope="module")
def killer():
    require("fork")
    command = [sys.executable, "-m", "tests.checkouts.killer"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, cwd=Path(__file__).parents[2], **pipes) as process:
        yield process


@pytest.fixture
def killed(killer, app, path):
    def killed(point, verb, *more):
        """False if it came to its end before that point."""
        print(
            json.dumps([point, str(path), verb, str(app.path), *more]),
            file=killer.stdin,
            flush=True,
        )
        status = int(killer.stdout.readline())
        assert status in (0, -signal.SIGKILL)
        return bool(status)

    return killed


class Model:
    """Each side adds and removes users of its own. The file also counts up in a cell, so a change
    that came twice, or an old value that came back, would show."""

    def __init__(self, app, seed):
        self.app, self.random = app, random.Random(seed)
        self.users = {1: ["Ada", 36], 2: ["Lin", 20]}
        self.log = ["+Ada", "+Lin"]
        self.keys, self.own, self.columns = count(3), ([], []), count()

    def write(self, side):
        run, own = (self.app.run, self.app.on_branch)[side], self.own[side]
        step = self.random.choice(["add", "add", "edit", "remove"]) if own else "add"
        if step == "add":
            own.append(key := next(self.keys))
            run(f"INSERT INTO users (id, name, age) VALUES ({key}, 'n{key}', 0)")
            self.users[key] = [f"n{key}", 0]
            self.log.append(f"+n{key}")
        elif step == "edit":
            run(f"UPDATE users SET age = age + 1 WHERE id = {(key := self.random.choice(own))}")
            self.users[key][1] += 1
        else:
            run(f"DELETE FROM users WHERE id = {(key := own.pop(self.random.randrange(len(own))))}")
            self.log.append(f"-{self.users.pop(key)[0]}")

    def upkeep(self):
        self.random.choice(
            [
                lambda: self.app.run("VACUUM"),
                lambda: self.app.run(f"ALTER TABLE pets ADD c{next(self.columns)}"),
                lambda: self.app.on_branch(f"CREATE TABLE t{next(self.columns)} (a)"),
                lambda: self.app.db["main"].commit("Meanwhile"),
                self.app.db.gc,
            ]
        )()

    def check(self):
        rows = self.app.agreed()
        assert {key: list(rest) for key, *rest in rows["users"]} == self.users
        assert sorted(what for (what,) in rows["log"]) == sorted(self.log)


@both_journals
def test_a_kill_at_every_point_of_a_sync(app, killed):
    model = Model(app, 0)
    for point in count():
        model.write(0)
        model.write(1)
        if not killed(point, "sync"):
            break
        model.write(point % 2)
        model.check()
    model.check()
    assert point > 10 and app.db.check() == []


def test_a_kill_at_every_point_of_a_switch(app, killed):
    app.db.branch("dev")["pets"].put(3, {"owner": 1})
    expected = {name: app.branch_rows(name) for name in ("main", "dev")}
    for point in count():
        if not killed(point, "checkout", "dev"):
            break
        assert app.rows() == expected[app.sync().branch]
        app.db.checkout(app.path)
    assert point > 8 and {name: app.branch_rows(name) for name in expected} == expected


@both_journals
@pytest.mark.parametrize("seed", SEEDS)
def test_any_interleaving(app, killed, seed):
    model = Model(app, f"{seed} {app.column('PRAGMA journal_mode')}")
    steps = [
        *[lambda: model.write(0), lambda: model.write(1)] * 2,
        *[lambda: killed(model.random.randrange(25), "sync")] * 2,
        model.upkeep,
        model.check,
    ]
    for _ in range(50):
        model.random.choice(steps)()
    model.check()
    assert app.db.check() == [] and app.column("PRAGMA integrity_check") == ["ok"]
