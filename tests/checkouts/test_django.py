"""A project as `django-admin startproject` makes it, which knows nothing of branches."""

import subprocess
import sys

import pytest

pytestmark = pytest.mark.heavy

ADD = """
from django.contrib.auth.models import Group, User
User.objects.create_user({0!r}).groups.add(Group.objects.create(name={0!r} + "s"))
"""
VISIT = """
from django.contrib.auth.models import User
from django.test import Client
client = Client(headers={"host": "localhost"})
client.force_login(User.objects.create_superuser("root"))
print(client.get("/admin/auth/user/").status_code)
print(*sorted(f"{user}:{user.groups.first()}" for user in User.objects.all()))
"""


def python(*arguments):
    done = subprocess.run([sys.executable, *arguments], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def shell(code):
    return python("manage.py", "shell", "-v0", "-c", code)


@pytest.fixture
def project(cli):
    """Its later migrations, which rebuild the users' table, are still to come."""
    python("-m", "django", "startproject", "site_", ".")
    python("manage.py", "migrate", "auth", "0007")
    cli("import site.db db.sqlite3 -m Adopt")
    cli("branch site.db dev")


def assert_runs(users):
    python("manage.py", "migrate", "--check")
    assert shell(VISIT) == f"200\n{users} root:None\n"


def test_a_migration_on_a_branch_is_merged_with_rows_from_main(cli, project):
    cli("checkout site.db db.sqlite3 --branch dev")
    python("manage.py", "migrate")
    shell(ADD.format("ada"))
    cli("sync site.db db.sqlite3 -m Migrate")
    cli("checkout site.db db.sqlite3")
    assert "[ ] 0012" in python("manage.py", "showmigrations", "auth")
    shell(ADD.format("lin"))
    cli("sync site.db db.sqlite3")
    cli("merge site.db dev")
    cli("checkout site.db db.sqlite3")
    assert_runs("ada:adas lin:lins")
    cli("sync site.db db.sqlite3")
    cli("check site.db")


def test_two_copies_that_drew_the_same_ids_are_merged_by_renumbering(
    cli, project, monkeypatch, tmp_path
):
    (tmp_path / "dev").mkdir()
    monkeypatch.chdir("dev")
    python("-m", "django", "startproject", "site_", ".")
    cli("checkout ../site.db db.sqlite3 --branch dev")
    python("manage.py", "migrate", "auth")
    shell(ADD.format("ada"))
    cli("sync ../site.db db.sqlite3")
    monkeypatch.chdir(tmp_path)
    python("manage.py", "migrate", "sessions")
    shell(ADD.format("lin"))
    cli("sync site.db db.sqlite3")
    assert "--renumber" in cli("merge site.db dev", status=1).err
    assert "Renumbered django_migrations" in cli("merge site.db dev --renumber").out
    cli("sync site.db db.sqlite3")
    assert "auth." not in python("manage.py", "migrate")
    assert_runs("ada:adas lin:lins")
