"""Every public name has a whole docstring, and the reference that is made of them is current."""

import ast
import inspect
import runpy
from pathlib import Path

import pytest

import pbranch

DOCS = Path(__file__).parents[1] / "docs"
API = runpy.run_path(str(DOCS / "api.py"))
PUBLIC = {name: getattr(pbranch, name) for name in pbranch.__all__}
CLASSES = {name: value for name, value in PUBLIC.items() if inspect.isclass(value)}
MEMBERS = {f"{c}.{name}": f for c in CLASSES for name, f in API["members"](CLASSES[c]).items()}
FUNCTIONS = {name: f for name, f in (PUBLIC | MEMBERS).items() if inspect.isfunction(f)}


def named_in(section, value):
    paragraphs = inspect.getdoc(value).split("\n\n")
    return [n for p in paragraphs if p.startswith(f"{section}:\n") for n, _ in API["items"](p)]


def test_the_page_is_current():
    assert (DOCS / "api.md").read_text("utf-8") == API["page"](), "python docs/api.py > docs/api.md"


def test_the_page_has_every_public_name():
    assert sorted(" ".join(API["GROUPS"].values()).split()) == sorted(PUBLIC)


def test_every_docstring_starts_with_a_sentence_on_a_line_of_its_own():
    first = {name: (v.__doc__ or "").split("\n\n")[0] for name, v in (PUBLIC | MEMBERS).items()}
    assert [name for name, text in first.items() if "\n" in text or not text.endswith(".")] == []


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_describes_its_arguments_result_and_errors(name):
    function = FUNCTIONS[name]
    parameters = [p for p in inspect.signature(function).parameters if p != "self"]
    assert named_in("Args", function) == parameters
    gives_a_result = ast.unparse(API["definition"](function).returns) != "None"
    assert ("\nReturns:\n" in inspect.getdoc(function)) == gives_a_result
    assert set(named_in("Raises", function)) <= CLASSES.keys()


@pytest.mark.parametrize("name", [n for n, c in CLASSES.items() if hasattr(c, "__struct_fields__")])
def test_a_record_describes_its_fields(name):
    assert named_in("Attributes", CLASSES[name]) == list(CLASSES[name].__struct_fields__)
