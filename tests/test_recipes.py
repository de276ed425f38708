"""The recipes work as the manual prints them. `test_docs.py` runs their interactive examples."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from tests.helpers import COMMAND, everything_stored
from tests.platforms import needs

PAGE = (Path(__file__).parents[1] / "docs" / "recipes.md").read_text("utf-8")
BLOCKS = re.findall(r"```\w+\n(.*?)```", PAGE, re.DOTALL)


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", os.path.dirname(sys.executable), prepend=os.pathsep)


def block(title):
    """The block that has this comment on a line of its own."""
    (found,) = (text for text in BLOCKS if f"# {title}\n" in text)
    return found


def shell(script):
    script = f'set -e; pbranch() {{ {shlex.join(COMMAND)} "$@"; }}; {script}'
    done = subprocess.run(["sh", "-c", script], capture_output=True, text=True)
    assert done.returncode == 0 and "Traceback" not in done.stderr, done.stderr
    return done.stdout


def test_a_branch_for_each_test():
    for name in ("conftest.py", "test_users.py"):
        Path(name).write_text(block(name))
    command = [sys.executable, "-m", "pytest", "-q", "--basetemp=temporary"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert "2 passed" in done.stdout, done.stdout


@pytest.mark.heavy
@needs("sh")
def test_a_database_that_follows_the_git_branch():
    def users():
        code = "from django.contrib.auth.models import User; print(*User.objects.order_by('id'))"
        return shell(f'python manage.py shell -v0 -c "{code}"').split()

    def add_user(name):
        shell(f"python manage.py createsuperuser --noinput --username {name} --email a@example.org")

    def has_sessions():
        return "[X]" in shell("python manage.py showmigrations sessions")

    shell("python -m django startproject site_ .; python manage.py migrate auth; git init -b main")
    add_user("ada")
    shell(block("Once"))
    hook = Path(".git/hooks/post-checkout")
    hook.write_text(block(hook.as_posix()))
    hook.chmod(0o755)
    shell("git add .; git -c user.name=Ada -c user.email=a@example.org commit -m Start")

    shell("git switch -c phones; python manage.py migrate sessions")
    add_user("lin")
    shell("git switch main")
    assert (users(), has_sessions()) == (["ada"], False)
    shell("git switch phones")
    assert (users(), has_sessions()) == (["ada", "lin"], True)
    shell("git switch main; pbranch merge data.db phones main; pbranch sync data.db db.sqlite3")
    assert (users(), has_sessions()) == (["ada", "lin"], True)


@needs("sh")
@pytest.mark.parametrize(
    ("spreading", "remedy"),
    [
        ("", ""),
        ("pbranch remote shop.db origin hub/; pbranch push shop.db", "pbranch remote shop.db --delete origin"),
        ("pbranch checkout shop.db app.sqlite", "rm app.sqlite"),
    ],
    ids=["alone", "pushed", "checked out"],
)  # fmt: skip
def test_removing_private_data(spreading, remedy):
    def commands(text):
        return "\n".join(re.findall(r"(?m)^\$ (.*)$", text))

    mistake, rewrite, collect = (commands(text) for text in BLOCKS if text.startswith("$ "))
    shell("\n".join([mistake, spreading, rewrite]))
    assert b"card 4111" in everything_stored(Path("shop.db"))
    shell(collect)
    if remedy:
        assert b"card 4111" in everything_stored(Path("shop.db"))
        shell(f"{remedy}; pbranch gc shop.db")
    assert b"card 4111" not in everything_stored(Path("shop.db"))
