"""Clone, remote, fetch, pull and push at the terminal."""

import io
import json
import re
from pathlib import Path

import pytest

import pbranch


@pytest.fixture
def pair(cli):
    Path("t.csv").write_text("id,n\n1,1\n")
    cli("import a.db t.csv -m First")
    cli("remote a.db origin hub/")
    cli("push a.db")
    cli("clone hub b.db")
    cli("a.db 'UPDATE t SET n = 2'")
    cli("push a.db")


def as_json(cli, command):
    return json.loads(cli(f"{command} --format json").out)


def test_a_fast_forward(cli, pair):
    found = as_json(cli, "fetch b.db")
    assert (found["commits"], found["refs"][0]["name"]) == (1, "origin/main")
    assert "Compared with origin/main: 1 behind\n" in cli("status b.db").out
    standing = [{"ref": "origin/main", "ahead": 0, "behind": 1}]
    assert as_json(cli, "status b.db")["remotes"] == standing
    assert as_json(cli, "branch b.db")[0]["remotes"] == standing
    assert "main would change" in cli("pull b.db --dry-run").out
    assert "fast-forwarded main" in cli("pull b.db").err
    assert cli("pull b.db") == ("main has nothing to change.\n", "")
    assert cli("branch b.db").out == "main (origin/main: up to date)\n"


def test_without_remotes_there_is_no_word_of_them(cli, pair):
    assert as_json(cli, "remote b.db") == [{"name": "origin", "location": f"{Path.cwd() / 'hub'}/"}]
    cli("remote b.db --delete origin")
    assert (cli("remote b.db").out, cli("branch b.db").out) == ("", "main\n")
    assert len(cli("status b.db").out.splitlines()) == 2
    assert "remotes" not in as_json(cli, "status b.db") | as_json(cli, "branch b.db")[0]
    assert "`pbranch remote FILE origin LOCATION`" in cli("pull b.db", status=2).err


def test_a_conflict_is_settled_by_asking(cli, pair, monkeypatch):
    cli("b.db 'UPDATE t SET n = 3'")
    assert "pull first" in cli("push b.db", status=2).err
    assert "CONFLICT t 1" in cli("pull b.db", status=1).out
    monkeypatch.setattr("sys.stdin", typed := io.StringIO("t\n"))
    monkeypatch.setattr(typed, "isatty", lambda: True)
    assert "fast-forwarded" not in cli("pull b.db --resolve ask").err
    assert cli("b.db 'SELECT n FROM t'").out == "2\n"


def test_a_page_for_a_branch_that_is_not_here_yet(cli, pair):
    cli("branch a.db new"), cli("push a.db -b new")
    assert "Pull origin/new into new" in cli("pull b.db -b new --dry-run --format html").out


def test_what_force_dropped_can_be_rescued(cli, pair):
    done = cli("push b.db --force")
    (id,) = re.findall(r"Dropped 1 commit there, up to (\w+) ", done.out)
    assert f"rescued {id}" in done.err
    cli(f"branch b.db rescued {id}")
    assert cli("b.db 'SELECT n FROM t' --ref rescued").out == "2\n"


@pytest.mark.parametrize(
    "url",
    [
        "http://me:hunter2@127.0.0.1:1/x",
        "http://127.0.0.1:1/x?token=hunter2",
        " http:/me:hunter2@127.0.0.1:1/x",
        "me:hunter2@127.0.0.1/x/",
    ],
)
def test_a_credential_is_neither_stored_nor_printed(cli, pair, url):
    for command in ("clone {} c.db", "clone hub {}", "remote a.db x {}", "remote a.db {} x",
                    "remote a.db -d {}", "fetch {}", "pull a.db {}", "push a.db origin {}"):  # fmt: skip
        done = cli(command.format(repr(url)), status=2)
        assert "cannot have a user" in done.err and "hunter2" not in done.out + done.err
    with pbranch.open("a.db") as db:
        for action in (db.fetch, db.delete_remote, lambda at: db.remote("x", at)):
            with pytest.raises(pbranch.InputError, match="cannot have a user"):
                action(url)
    assert b"hunter2" not in Path("a.db").read_bytes()
