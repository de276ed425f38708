"""Write the API reference from the docstrings: `python docs/api.py > docs/api.md`."""

import ast
import inspect
import re
import textwrap
from functools import cached_property

import pbranch

GROUPS = {
    "Opening a database": "open clone",
    "Databases, branches and tables": "Database Branch Snapshot Table Transaction",
    "Changes": "Diff RowChange SchemaChange Review",
    "Merges": "MergeResult SyncResult Conflict Renumbered",
    "Other results": "Commit Revision Blame ShowResult ImportResult Transfer Operation",
    "Two small stores": "KeyValueStore MVCCTable",
    "Errors": "Error NotFoundError InputError ConstraintError LimitError MergeConflict"
    " StorageError BusyError ReadOnlyError FormatError CorruptError",
}
SECTIONS = {"Args": "Argument", "Attributes": "Attribute", "Raises": "Raises"}


def members(cls):
    """Map the names of a class's public methods and properties to their functions."""
    found = {}
    for owner in cls.__mro__:
        if owner.__module__.startswith("pbranch"):
            for name in vars(owner):
                value = getattr(cls, name, None)
                is_member = inspect.isfunction(value) or is_property(value)
                if is_member and not name.startswith("_"):
                    found.setdefault(name, value)
    return found


def is_property(value):
    return isinstance(value, property | cached_property)


def definition(function):
    """Parse a function's source, which reads alike on every version of Python."""
    return ast.parse(textwrap.dedent(inspect.getsource(function))).body[0]


def signature(name, function):
    """Write a call with its parameters and their defaults. Callbacks default to doing nothing."""
    arguments = definition(function).args
    for node in ast.walk(arguments):
        if isinstance(node, ast.arg):
            node.annotation = None
    text = re.sub(r"=lambda [\w, ]+: None", "=...", ast.unparse(arguments))
    text = re.sub(r"^self(, )?", "", text).replace("=MAIN", "='main'")
    call = f"{name}({text.replace('page.LIMIT', '100_000')})"
    return f"```python\n{textwrap.fill(call, 100, subsequent_indent='    ')}\n```"


def items(section):
    """Split the indented lines of a docstring's section into names and descriptions."""
    joined = re.sub(r"\n {8}", " ", section).splitlines()[1:]
    return [line.strip().split(": ", 1) for line in joined]


def markdown(docstring):
    for paragraph in docstring.split("\n\n"):
        title = paragraph.partition(":\n")[0]
        if title in SECTIONS:
            rows = [f"| `{name}` | {text} |" for name, text in items(paragraph)]
            second = "When" if title == "Raises" else "Meaning"
            yield "\n".join([f"| {SECTIONS[title]} | {second} |", "|---|---|", *rows])
        elif title == "Returns":
            yield "**Returns:** " + " ".join(paragraph.split()[1:])
        else:
            yield paragraph


def entry(name):
    value = getattr(pbranch, name)
    yield f"### {name}"
    if inspect.isfunction(value):
        yield signature(f"pbranch.{name}", value)
    elif "\nArgs:\n" in inspect.getdoc(value):
        yield signature(f"pbranch.{name}", value.__init__)
    yield from markdown(inspect.getdoc(value))
    if inspect.isfunction(value):
        return
    if issubclass(value, Exception):
        yield f"It derives from {', '.join(f'`{base.__name__}`' for base in value.__bases__)}."
    on_branches = members(pbranch.Branch) if value is pbranch.Snapshot else {}
    if on_branches:
        links = (f"[`{member}`](#branch{member})" for member in members(value))
        yield f"It has {', '.join(links)}, as a `Branch` does."
    for member, function in members(value).items():
        if member not in on_branches:
            yield f"#### {name}.{member}"
            yield from () if is_property(function) else [signature(member, function)]
            yield from markdown(inspect.getdoc(function))


def page():
    parts = [
        "# API reference",
        "Every public name of the package `pbranch`. The [library guide](library.md) shows them in"
        " use. This page is generated from the docstrings by `docs/api.py`.",
        "\n".join(
            f"- {title}: " + ", ".join(f"[{name}](#{name.lower()})" for name in names.split())
            for title, names in GROUPS.items()
        ),
    ]
    for title, names in GROUPS.items():
        parts += [f"## {title}", *(part for name in names.split() for part in entry(name))]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    print(page(), end="")
