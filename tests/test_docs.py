"""The manual's examples run, and it leaves nothing public out."""

import doctest
import os
import re
import shlex
import subprocess
from pathlib import Path

import openpyxl
import pytest

import pbranch
from pbranch.frontends.cli.main import VERBS
from pbranch.frontends.protocol.branches import COMMANDS
from tests.helpers import COMMAND, run
from tests.platforms import needs

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
MANUAL = "\n".join(page.read_text("utf-8") for page in PAGES)


def examples(language):
    found = {
        page.stem: "".join(
            re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.DOTALL)
        )
        for page in PAGES
    }
    return [pytest.param(text, id=name) for name, text in found.items() if text]


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("text", examples("pycon"))
def test_python_examples(text, entry_points):
    results = doctest.DocTestRunner().run(doctest.DocTestParser().get_doctest(text, {}, "", "", 0))
    assert results.attempted and not results.failed


@pytest.mark.parametrize("text", examples("console"))
@needs("sh")
def test_terminal_examples(text):
    def without_ids(output):
        return re.sub(r"\b[0-9a-f]{8}(?=\]| ->)|(?<=-> |at )[0-9a-f]{8}\b", "ID", output).strip()

    for command, expected in re.findall(r"^\$ (.*)\n((?:(?!\$ ).*\n)*)", text, re.MULTILINE):
        script = f'pbranch() {{ {shlex.join(COMMAND)} "$@"; }}; {command}'
        done = subprocess.run(["sh", "-c", script], capture_output=True, text=True)
        assert (done.returncode, without_ids(done.stdout)) == (0, without_ids(expected)), (
            done.stderr
        )
        if command.endswith(" users.xlsx"):
            edit_as_a_colleague("users.xlsx", "users-edited.xlsx")


def edit_as_a_colleague(sent, returned):
    book = openpyxl.load_workbook(sent)
    book["users"]["B3"] = "Linda"
    book["users"].append([3, "Max", 51])
    book.save(returned)


@pytest.mark.parametrize("text", examples("protocol"))
def test_protocol_examples(text):
    commands, replies = zip(*(re.split(" {2,}", line) for line in text.splitlines()))
    assert run(stdin="\n".join(commands).encode()).stdout.decode().splitlines() == list(replies)


def test_everything_public_is_documented():
    names = [f"pbranch {verb}" for verb in VERBS] + [*COMMANDS, *pbranch.__all__]
    for name in pbranch.__all__:
        names += [member for member in vars(getattr(pbranch, name)) if not member.startswith("_")]
    code = " ".join(re.findall(r"```.*?```|`[^`]*`", MANUAL, re.DOTALL))
    mapping_methods = {"items", "values", "pop", "popitem", "clear", "setdefault"}
    assert {name for name in names if not re.search(rf"\b{name}\b", code)} <= mapping_methods


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)$", page.read_text("utf-8"))
    return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert os.path.exists(path)
        assert not anchor or anchor in anchors(path), f"{target}#{anchor}"


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text("utf-8").partition("## Manual")[2]
    assert [page.name for page in PAGES[1:] if f"{page.name})" not in readme] == []


def test_no_summary_is_cut_off_in_the_help():
    listing = run("--help").stdout.decode()
    assert all(verb in listing for verb in VERBS)
    assert not re.search(r"\w\.\.\.$", listing, re.MULTILINE)


def test_the_architecture_page_names_only_files_that_exist():
    sources = [
        p.as_posix()
        for top in ("pbranch", "persistence", "tests")
        for p in (ROOT / top).rglob("*.py")
    ]
    named = re.findall(r"`([\w/]+\.py)`", (ROOT / "docs" / "architecture.md").read_text("utf-8"))
    missing = [name for name in named if not any(path.endswith(f"/{name}") for path in sources)]
    assert len(named) > 30 and missing == []
