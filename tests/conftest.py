import os
import shlex
import sys
import tomllib
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

import pbranch
from pbranch.frontends.cli import main
from pbranch.sql.working_copy.mirror import Mirror
from persistence.file import File
from tests.keeping import lower_thresholds

settings.register_profile(
    "ci", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.register_profile("long", settings.get_profile("ci"), derandomize=False, max_examples=3000)
settings.load_profile(os.environ.get("HYPOTHESIS_PROFILE", "ci"))


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    """No test, and no process that one starts, touches the user's cache."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PBRANCH_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(scope="session")
def entry_points(tmp_path_factory):
    """Declare what pyproject.toml does, here and in new processes, as an installer would."""
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    info = tmp_path_factory.mktemp("site") / "pbranch-0.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Name: pbranch\nVersion: 0\n")
    with (info / "entry_points.txt").open("w") as file:
        for group, points in project["entry-points"].items():
            print(f"[{group}]", *map(" = ".join, points.items()), sep="\n", file=file)
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(info.parent)
        patch.setenv("PYTHONPATH", str(info.parent), prepend=os.pathsep)
        yield


@pytest.fixture
def path(tmp_path):
    return tmp_path / "test.db"


@pytest.fixture
def db(path):
    with pbranch.open(path) as database:
        yield database


@pytest.fixture
def users(db):
    table = db["main"].create_table("users", {"id": "INTEGER", "name": "TEXT", "age": "INTEGER"})
    table.put_many([(1, {"name": "Ada", "age": 36}), (2, {"name": "Lin", "age": 20})])
    return table


@pytest.fixture
def loads(monkeypatch):
    """The names of the nodes read from any file, in order."""
    names = []
    read = File.nodes
    monkeypatch.setattr(File, "nodes", lambda file, some: names.extend(some) or read(file, some))
    return names


@pytest.fixture
def cache(tmp_path_factory, monkeypatch):
    """An empty cache folder, with thresholds so low that small tables are treated as large."""
    folder = tmp_path_factory.mktemp("cache")
    lower_thresholds(monkeypatch, folder)
    return folder


@pytest.fixture
def filled(monkeypatch):
    """The name of each table whose rows were loaded whole into SQLite, in order."""
    names, fill = [], Mirror._fill

    def counting(mirror, table, *more):
        names.extend([table.schema.name] if table.rows.size else [])
        fill(mirror, table, *more)

    monkeypatch.setattr(Mirror, "_fill", counting)
    return names


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Run a command in this process, in a folder of its own, and check its exit status."""
    monkeypatch.chdir(tmp_path)

    def run(command, *more, status=0):
        monkeypatch.setattr(sys, "argv", ["pbranch", *shlex.split(command), *map(str, more)])
        found = main.status()
        captured = capsys.readouterr()
        assert found == status, captured.err
        return captured

    return run


@pytest.fixture
def data():
    """A folder of public sample files, which the repository does not carry."""
    default = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("PBRANCH_DATA", default))
    if not folder.is_dir():
        pytest.skip("the public sample files are absent: set PBRANCH_DATA to their folder")
    return folder
