"""Nothing that was released goes: no name, parameter, default, flag or protocol command.

released/ has one list for each release. `python -m tests.test_public_names` prints a new one.
"""

import inspect
from pathlib import Path
from tempfile import TemporaryDirectory

import click
import pytest

import pbranch
from pbranch.frontends.cli import main, query
from pbranch.frontends.protocol.branches import COMMANDS

RELEASES = sorted(Path(__file__).with_name("released").glob("*.txt"))
PROTOCOLS = {
    *("__getitem__", "__setitem__", "__delitem__", "__iter__", "__len__", "__contains__"),
    *("__enter__", "__exit__"),
}


def parameters(name, function):
    yield name
    for place, found in enumerate(inspect.signature(function).parameters.values()):
        if found.name != "self" and not name.endswith("__"):
            where = "keyword" if found.kind is found.KEYWORD_ONLY else place
            default = "" if found.default is found.empty else f" = {found.default!r}"
            default = " = a marker" if type(found.default) is object else default
            default = " = a function" if inspect.isfunction(found.default) else default
            stars = "*" if found.kind in (found.VAR_POSITIONAL, found.VAR_KEYWORD) else ""
            required = " (required)" * (not default and not stars)
            yield f"{name} [{where}] {stars}{found.name}{default}{required}"


def members(name, kind):
    for base in kind.__mro__[1:-1]:
        if not base.__name__.startswith("_") and "msgspec" not in base.__module__:
            yield f"{name} is a {base.__name__}"
    for place, field in enumerate(getattr(kind, "__struct_fields__", ())):
        yield f"{name} field [{place}] {field}"
    for member in dir(kind) if not issubclass(kind, Exception) else ():
        if not member.startswith("_") or member in PROTOCOLS:
            found = getattr(kind, member)
            is_method = inspect.isfunction(found)
            yield from parameters(f"{name}.{member}", found) if is_method else [f"{name}.{member}"]
    if name in ("KeyValueStore", "MVCCTable"):  # the classes that users construct
        yield from parameters(name, kind)


def attributes():
    """Those that only an instance has."""
    with TemporaryDirectory() as folder, pbranch.open(f"{folder}/a.db") as db:
        db.checkout(f"{folder}/a.sqlite")
        for name, found in (
            ("MergeResult", db.merge("main")),
            ("SyncResult", db.sync(f"{folder}/a.sqlite")),
            ("MergeConflict", pbranch.MergeConflict([])),
        ):
            yield from (f"{name}.{member}" for member in vars(found) if member[0] != "_")


def flags(name, command):
    yield name
    arguments = [found for found in command.params if isinstance(found, click.Argument)]
    for place, found in enumerate(arguments):
        yield f"{name} [{place}] {found.name}" + " (required)" * found.required
    for found in (found for found in command.params if found not in arguments):
        for flag in found.opts:
            yield f"{name} {flag}" + " VALUE" * found.nargs * (not found.is_flag)
            yield from [f"{name} {flag} (required)"] * found.required
            yield from (f"{name} {flag}={choice}" for choice in getattr(found.type, "choices", ()))
            if isinstance(found.default, str):
                yield f"{name} {flag} defaults to {found.default}"


def surface():
    for name in pbranch.__all__:
        found = getattr(pbranch, name)
        yield name
        yield from members(name, found) if inspect.isclass(found) else parameters(name, found)
    yield from attributes()
    yield from flags("pbranch", main.cli)
    yield from flags("pbranch FILE SQL", query.query)
    for verb in main.VERBS:
        yield from flags(f"pbranch {verb}", main.cli.get_command(None, verb))
    yield from (f"protocol {command.usage(name)}" for name, command in COMMANDS.items())


def owner(line):
    return line.split(" [")[0].split(" -")[0]


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_all_that_was_released_is_there(release):
    released, now = set(release.read_text().splitlines()), set(surface())
    assert len(released) > 400
    # What was required may since have been given a default.
    optional = {f"{line.partition(' = ')[0]} (required)" for line in now if " = " in line}
    assert released - now - optional == set()
    assert [line for line in now if " field [" in line and "] _" in line] == []
    newly_required = {line for line in now - released if line.endswith("(required)")}
    assert {line for line in newly_required if owner(line) in released} == set()


if __name__ == "__main__":
    print(*sorted(set(surface())), sep="\n")
