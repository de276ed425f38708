"""Showing commits: as JSON, as lines, and as a graph."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

import pbranch

if TYPE_CHECKING:
    from rich.text import Text

SHORT = 8  # how many digits of a commit's id are shown


def as_json(commit: pbranch.Commit) -> dict[str, object]:
    return {
        "id": commit.id,
        "parents": commit.parents,
        "message": commit.message,
        "author": commit.author,
        "time": commit.time.isoformat(),
    }


def subject(commit: pbranch.Commit) -> str:
    return commit.message.strip().partition("\n")[0]


def announced(commit: pbranch.Commit, branch: str) -> str:
    """The line that says a commit was made."""
    return f"[{branch} {commit.id[:SHORT]}] {subject(commit)}"


def _when(commit: pbranch.Commit) -> str:
    return f"{commit.time.astimezone():%Y-%m-%d %H:%M}"


def line(commit: pbranch.Commit, labels: Sequence[str] = ()) -> str:
    named = f" ({', '.join(labels)})" if labels else ""
    return f"{commit.id[:SHORT]} {_when(commit)} {commit.author}{named} {subject(commit)}"


def labels(db: pbranch.Database) -> dict[str, list[str]]:
    """Return, by commit id, the names of the branches and tags that point to the commit."""
    found: dict[str, list[str]] = {}
    for name, branch in db.items():
        found.setdefault(branch.head.id, []).append(name)
    for name, id in db.tags.items():
        found.setdefault(id, []).append(f"tag: {name}")
    return found


def in_full(commit: pbranch.Commit, labels: Sequence[str]) -> Iterator[str]:
    """Yield a commit's header lines and its whole message, as `pbranch show` prints them."""
    yield f"commit {commit.id}" + (f" ({', '.join(labels)})" if labels else "")
    if len(commit.parents) > 1:
        yield f"Merge:  {' '.join(id[:SHORT] for id in commit.parents)}"
    yield f"Author: {commit.author}"
    yield f"Date:   {commit.time.astimezone():%Y-%m-%d %H:%M:%S %z}"
    yield ""
    yield from (f"    {part}".rstrip() for part in commit.message.strip().split("\n"))


def credit(commit: pbranch.Commit | None, author: str) -> str:
    """Return the prefix of a row in a blame. `commit` is None for an uncommitted row."""
    if commit is None:
        return f"{'uncommitted':{SHORT + 17}} {author}:"
    title = subject(commit)
    title = title if len(title) <= 30 else f"{title[:27]}..."
    return f"{commit.id[:SHORT]} {_when(commit)} {author} ({title}):"


def coloured(commit: pbranch.Commit, labels: Sequence[str] = ()) -> "Text":
    """Return a commit as one coloured line, for a terminal."""
    from pbranch.frontends.cli.screen import text

    found = text(commit.id[:SHORT] + " ")
    found.stylize("yellow")
    if labels:
        found.append_text(text(f"({', '.join(labels)}) ", "bold green"))
    found.append_text(text(subject(commit)))
    return found.append_text(text(f"  {commit.author}, {_when(commit)}", "dim"))


def graph(commits: Iterable[pbranch.Commit]) -> Iterator[str]:
    """Yield the drawing of the history graph that goes beside each commit, one line per commit.

    The commits come newest first. Each column of the drawing is a lane, which holds the id of the
    commit that its line leads down to, or None if it is free. A commit takes the first lane that
    leads to it, and closes the others. Its first parent continues that lane, and each further
    parent joins or opens another.
    """
    lanes: list[str | None] = []
    for commit in commits:
        if commit.id not in lanes:
            lanes.append(commit.id)
        own, *closing = [at for at, id in enumerate(lanes) if id == commit.id]
        marks = ["│" if id else " " for id in lanes]
        links = [own, *closing]
        for at in closing:
            marks[at], lanes[at] = "╯" if at == closing[-1] else "┴", None
        lanes[own] = commit.parents[0] if commit.parents else None
        for parent in commit.parents[1:]:
            if parent in lanes:
                at = lanes.index(parent)
                marks[at] = "┤" if at > own else "├"
            else:
                lanes.append(None)
                marks.append(" ")
                at = lanes.index(None, own + 1)
                marks[at], lanes[at] = "┤" if at in closing else "╮", parent
            links.append(at)
        marks[own] = "●"
        drawn = ""
        for at, mark in enumerate(marks):
            crossed = min(links) < at < max(links)
            drawn += _CROSSED.get(mark, mark) if crossed else mark
            drawn += "─" if min(links) <= at < max(links) else " "
        while lanes and lanes[-1] is None:
            lanes.pop()
        yield drawn.rstrip()


# What each mark becomes where a horizontal line crosses it.
_CROSSED: Mapping[str, str] = {"│": "┼", " ": "─", "╮": "┬", "╯": "┴", "┤": "┼"}
