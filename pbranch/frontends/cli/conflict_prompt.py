"""Showing one conflict and reading the user's answer.

Everything is printed to stderr, because stdout is for the merge's report.
"""

import re
import sys
from contextlib import redirect_stdout

import pbranch
from pbranch.frontends.cli import changes
from pbranch.frontends.cli.output import counted, note, safe
from pbranch.frontends.protocol.syntax import read_text
from pbranch.merge.conflict import Answer
from pbranch.render.cell_text import show_cell
from pbranch.rowmap.cells import Cell, cast

_BLOB = re.compile(r"[xX]'((?:[0-9a-fA-F]{2})*)'")


class Quit(Exception):
    """Raised when the user gives up, or the input ends."""


def put(conflict: pbranch.Conflict, ours: str, theirs: str, left: int) -> tuple[Answer, bool]:
    """Ask about one conflict. Return the answer, and whether it is for the remaining ones too.

    `left` is the number of open conflicts, which the prompt shows.
    """
    with redirect_stdout(sys.stderr):
        changes.show_conflicts([conflict], ours, theirs)
    choices = {} if conflict.needs else {"o": "ours", "t": "theirs"}
    if _columns(conflict):
        choices["v"] = "value"
    if conflict.kind != "schema":
        choices["d"] = "delete the row"
    if conflict.needs:
        choices["V"] = "value for all such rows"
    else:
        choices |= {"O": "ours for the rest", "T": "theirs for the rest"}
    choices["q"] = "quit"
    letters = {words: letter for letter, words in choices.items()}
    while True:
        note("  ".join(f"[{letter}] {words}" for letter, words in choices.items() if letter > "Z"))
        note("  ".join(f"[{letter}] {words}" for letter, words in choices.items() if letter <= "Z"))
        typed = _line(f"{counted(left, 'conflict')} left> ").strip()
        letter = letters.get(typed.lower(), typed)
        if letter in ("q", "Q"):
            raise Quit
        if letter in choices:
            break
        note(f"Type one of {', '.join(choices)}.")
    if letter in "vV":
        return _values(conflict), letter == "V"
    if letter == "d":
        return None, False
    return "ours" if letter in "oO" else "theirs", letter.isupper()


def _line(prompt: str) -> str:
    """Prompt for one line, and return it. Raise `Quit` at the end of the input."""
    print(safe(prompt), end="", file=sys.stderr, flush=True)
    try:
        line = sys.stdin.readline() if sys.stdin else ""
    except UnicodeDecodeError:
        raise pbranch.InputError("the answer is not valid text in this locale") from None
    if not (line and sys.stdin.isatty()):
        note("")  # nothing has echoed a line end
    if not line:
        raise Quit
    return line.rstrip("\r\n")


def _columns(conflict: pbranch.Conflict) -> list[str]:
    """Return the columns for which the user may type a value.

    Key columns are left out: a constraint may name them, but they cannot change.
    """
    row = conflict.ours or conflict.theirs or conflict.base or {}
    return [name for name in conflict.columns if name in row] or list(row)


def _values(conflict: pbranch.Conflict) -> dict[str, Cell]:
    """Prompt for each column's value. An empty line keeps the value shown, if there is one."""
    note("Type the value as it is, or NULL, \"quoted text\" or x'00ff'.")
    rows = [row for row in (conflict.ours, conflict.theirs, conflict.base) if row]
    values: dict[str, Cell] = {}
    for name in _columns(conflict):
        cells = [row[name] for row in rows]
        while name not in values:
            typed = _line(f"{name}: " if conflict.needs else f"{name} [{show_cell(cells[0])}]: ")
            try:
                if typed or not conflict.needs:
                    values[name] = _cell(typed, cells) if typed else cells[0]
            except pbranch.InputError as error:
                note(str(error))
    return values


def _cell(typed: str, beside: list[Cell]) -> Cell:
    """Parse a value that the user typed. `beside` has the column's values on the conflict's sides.

    Text can stay text, since a column converts it by its type. But a column without a type would
    not, so the value is converted here if the values `beside` are all numbers.
    """
    if typed == "NULL":
        return None
    if blob := _BLOB.fullmatch(typed):
        return bytes.fromhex(blob[1])
    kinds = set(map(type, beside)) - {type(None)}
    if typed.startswith('"') or not kinds or not kinds <= {int, float}:
        return read_text(typed)
    return cast(typed, "REAL" if kinds == {float} else "NUMERIC")
