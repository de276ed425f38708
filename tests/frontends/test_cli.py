"""The command line, in a pipe and at a terminal."""

import json
import os
import re
import select
import signal
import subprocess
from pathlib import Path

import pytest

import pbranch
from pbranch.frontends.cli import commits
from pbranch.frontends.cli.main import VERBS
from tests.helpers import COMMAND, run
from tests.platforms import needs, require

ATTACK = "\x1b]0;title\x07\x9b2J[red]"


@pytest.fixture
def shop(cli):
    Path("users.csv").write_text("id,name,age\n1,Ada,36\n-2,Lin,20\n")
    cli("import shop.db users.csv -m First")
    cli("branch shop.db fix")
    cli("shop.db 'UPDATE users SET age = 37 WHERE id = 1' --ref fix")
    return cli


class Terminal:
    def __init__(self, *arguments, **env):
        require("terminal")
        self.fd, child = os.openpty()
        env = os.environ | {"TERM": "xterm", "COLUMNS": "80", "NO_COLOR": ""} | env
        self.process = subprocess.Popen(
            [*COMMAND, *arguments], stdin=child, stdout=child, stderr=child, env=env
        )
        os.close(child)

    def read(self, until=None):
        found = b""
        while until is None or until.encode() not in found:
            assert select.select([self.fd], [], [], 60)[0], found
            try:
                found += os.read(self.fd, 65536)
            except OSError:
                assert until is None, found
                self.process.wait()
                os.close(self.fd)
                break
        return found.decode().replace("\r\n", "\n")


def uncoloured(text):
    return re.sub(r"\x1b\[[0-9;]*m", "", text)


@pytest.mark.parametrize("verb", VERBS)
def test_each_verb_has_help_with_an_example(cli, verb):
    assert re.search(rf"Example.*\n.*pbranch {verb} ", cli(f"{verb} --help").out)


def test_version_and_completion(shop):
    assert shop("--version").out == f"pbranch {pbranch.__version__}\n"
    assert "_PBRANCH_COMPLETE" in shop("completion zsh").out
    for words, expected in [("pbranch me", "merge"), ("pbranch merge shop.db f", "fix")]:
        env = {
            "_PBRANCH_COMPLETE": "bash_complete",
            "COMP_WORDS": words,
            "COMP_CWORD": str(words.count(" ")),
        }
        assert run(env=os.environ | env).stdout.decode() == f"plain,{expected}\n"


@pytest.mark.parametrize(
    "command",
    [
        *(f"{verb} shoq.db" for verb in ("status", "diff", "log", "branch", "tag", "gc", "check")),
        *(f"{verb} shoq.db x" for verb in ("merge", "revert", "cherry-pick", "reset", "export")),
        *("commit shoq.db -m x", "history shoq.db t 1", "shoq.db .tables"),
    ],
)
def test_a_mistyped_file_is_not_created(shop, command):
    assert "did you mean 'shop.db'" in shop(command, status=2).err
    assert not os.path.exists("shoq.db")


@pytest.mark.parametrize(
    ("command", "meant"),
    [
        ("dif shop.db", "diff"),
        ("diff shop.db fxi main", "fix"),
        ("export shop.db - -t user", "users"),
        ("shop.db 'SELECT * FROM user'", "users"),
        ("import shop.db user.csv", "users.csv"),
    ],
)
def test_other_suggestions(shop, command, meant):
    assert f"did you mean '{meant}'" in shop(command, status=2).err


def test_reports_as_json(shop):
    def report(command, status=0):
        return json.loads(shop(f"{command} --format json", status=status).out)

    assert report("status shop.db -b fix")["tables"][0]["modified"] == 1
    assert report("diff shop.db main fix")["modified"][0]["after"] == {"age": 37}
    assert report("diff shop.db main fix --stat --table USERS")["tables"][0]["added"] == 0
    assert report("shop.db 'SELECT id, id FROM users'")[0] == {"id": -2, "id:2": -2}
    assert report("commit shop.db -b fix -m Birthday")["message"] == "Birthday"
    assert [c["message"] for c in report("log shop.db fix -n 2")] == ["Birthday", "First"]
    assert [r["after"]["age"] for r in report("history shop.db users -2")] == [20]
    assert [b["name"] for b in report("branch shop.db")] == ["fix", "main"]
    assert report("tag shop.db v1")[0]["name"] == "v1"
    assert report("cherry-pick shop.db fix")["commit"]["message"] == "Birthday"
    assert report("revert shop.db main")["tables"][0]["modified"] == 1
    shop("shop.db 'DELETE FROM users'")
    assert report("merge shop.db fix", status=1)["conflicts"][0]["theirs"]["age"] == 37
    assert report("check shop.db") == {"ok": True, "problems": []}
    assert report("gc shop.db")["after"] == os.path.getsize("shop.db")


def test_a_conflict_comes_with_the_command_that_settles_it(shop):
    shop("shop.db 'UPDATE users SET age = 40 WHERE id = 1'")
    done = shop("merge shop.db fix main", status=1)
    assert done.out.split()[-6:] == ["base:", "age=36", "ours:", "age=40", "theirs:", "age=37"]
    shop(done.err.splitlines()[-1].strip().removeprefix("pbranch"))
    assert shop("shop.db 'SELECT age FROM users'").out == "20\n37\n"


def test_reset_and_delete_can_be_undone(shop):
    for command in ("reset shop.db fix~0 -b fix", "branch shop.db --delete fix"):
        done = shop(command)
        was = re.search(r"was (?:at )?(\w+)", done.out + done.err)[1]
        assert shop(f"shop.db 'SELECT max(age) FROM users' --ref {was}").out == "37\n"
        shop(f"reset shop.db {was}")
        shop("shop.db 'UPDATE users SET age = 37' --ref main")
        if "reset" in command:
            shop(f"reset shop.db {was} -b fix")


@pytest.mark.parametrize("ending", ["INSERT INTO users VALUES (1, 'x', 0)", "BEGIN"])
def test_statements_take_effect_all_or_none(shop, ending):
    shop("shop.db", f"DELETE FROM users WHERE id < 0; {ending}", status=2)
    assert shop("diff shop.db").out == ""


def test_a_terminal_gets_colour_and_no_color_gets_plain_text(shop):
    shown = Terminal("diff", "shop.db", "main", "fix").read()
    assert "\x1b[31m36" in shown and re.search(r"~ +1 +Ada +36 → 37", uncoloured(shown))
    assert (
        Terminal("diff", "shop.db", "main", "fix", NO_COLOR="1").read()
        == "~ users 1 age: 36 -> 37\n"
    )


def test_fifty_columns_fit_in_eighty(cli):
    with pbranch.open("wide.db") as db:
        columns = {f"column_{n}": "TEXT" for n in range(50)}
        table = db["main"].create_table("t", columns)
        table.put("a", dict.fromkeys(list(columns)[1:], "value"))
        db.branch("b")["t"].put("a", {"column_40": "other"})
    for arguments, expected in [
        (("diff", "wide.db", "main", "b"), "value → other"),
        (("diff", "wide.db", "main~1", "main"), "43 more"),
        (("wide.db", "SELECT * FROM t"), "column_49"),
    ]:
        shown = uncoloured(Terminal(*arguments).read())
        assert expected in shown and max(map(len, shown.splitlines())) <= 80


@pytest.mark.parametrize("no_color", ["", "1"])
def test_control_characters_never_reach_the_terminal(cli, no_color):
    with pbranch.open("a.db", author=ATTACK) as db:
        db["main"].create_table(ATTACK, {"k": "TEXT", ATTACK: "TEXT"})
        for name, branch in [("b", db.branch("b")), ("main", db["main"])]:
            branch[ATTACK].put(ATTACK, {ATTACK: ATTACK + name})
            branch.commit(ATTACK)
    terminals = [
        Terminal(*arguments, NO_COLOR=no_color)
        for arguments in [
            ("diff", "a.db", "main~2", "main"),
            ("diff", "a.db", "main", "b", "--format", "json"),
            ("log", "a.db"),
            ("history", "a.db", ATTACK, ATTACK),
            ("merge", "a.db", "b"),
            ("a.db", f'SELECT * FROM "{ATTACK}"'),
            ("a.db", ".schema"),
            ("export", "a.db", "-"),
        ]
    ]
    for terminal in terminals:
        shown = uncoloured(terminal.read())
        assert "title" in shown and not re.search("[\x1b\x07\x9b]", shown)


def test_the_log_graph():
    parents = {"m": "ab", "b": "c", "n": "", "a": "c", "c": ""}
    log = [pbranch.Commit(id, tuple(parents[id]), "", "", None) for id in "mbac"]
    assert list(commits.graph(log)) == ["●─╮", "│ ●", "● │", "●─╯"]


def test_the_shell_completes_and_remembers(shop, tmp_path):
    terminal = Terminal("shell", "shop.db", PBRANCH_HISTORY=str(tmp_path / "history"))
    terminal.read("pbranch> ")
    os.write(terminal.fd, b"GE\tfi\tus\t1\n")
    terminal.read("age=37")
    os.write(terminal.fd, b"\x1b[A\n")
    terminal.read("age=37")
    os.write(terminal.fd, b"quit\n")
    terminal.read()
    assert "GET fix users 1" in (tmp_path / "history").read_text()


@pytest.fixture
def printing(shop):
    """A process in the middle of printing rows without end."""
    endless = "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n) SELECT i FROM n"
    # A job in the background ignores SIGINT, and would hand that down. A handler is not inherited.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    with subprocess.Popen(
        [*COMMAND, "shop.db", endless], stdout=subprocess.PIPE, stderr=subprocess.PIPE
    ) as process:
        signal.signal(signal.SIGINT, previous)
        assert process.stdout.readline() == b"1\n"
        yield process


def test_a_closed_pipe_gives_no_traceback(printing):
    printing.stdout.close()
    assert (printing.stderr.read(), printing.wait()) == (b"", 141)


@needs("signals")
def test_ctrl_c_gives_no_traceback(printing):
    printing.send_signal(signal.SIGINT)
    printing.stdout.read()
    assert printing.stderr.read().strip() in (b"", b"interrupted")
    assert printing.wait() == 130


@pytest.mark.parametrize(
    ("command", "hint"),
    [
        ("diff users.csv users.csv", "pbranch import data.db"),
        ("switch fix", "--branch"),
        ("shop.db log", "pbranch log shop.db"),
        ("diff shop.db HEAD~1", "main~1"),
        ("import shop.db users.csv --key id,name", "once for each"),
        ("import shop.db users.csv --header-line 99", "no line 99"),
        ("kv new.db --branch x", "no branch"),
    ],
)
def test_first_tries_get_a_hint(shop, command, hint):
    assert hint in shop(command, status=2).err
    assert sorted(os.listdir()) == ["shop.db", "users.csv"]


@needs("/dev")
def test_export_to_a_stream_appends(shop):
    Path("out").write_text("before\n")
    with open("out", "a") as out:
        subprocess.run([*COMMAND, "export", "shop.db", "/dev/stdout", "--as", "csv"], stdout=out)
    assert Path("out").read_text().startswith("before\nid,name,age\n")
