"""Cells as HTML. Users' text is always escaped, and never holds a line break of its own."""

import re
from html import escape
from os.path import commonprefix

from pbranch.rowmap.cells import Cell
from pbranch.rowmap.json_text import real_text

LONGEST = 1000  # characters of one cell
_WORD = 19  # characters that stay on one line: a date and a time
_LEAD = 40  # characters kept before the first difference between two long cells
# Controls, and the marks that are invisible or reverse the order of text.
_UNSEEN = re.compile(
    "[\0-\x08\x0b-\x1f\x7f-\x9f\xad\u200b\u200e\u200f\u2028-\u202e\u2060-\u2069\ud800-\udfff\ufeff]"
)
_EDGE_SPACE = re.compile(r"\A\s+|(?<!\s)\s+\Z")


def text(words: str) -> str:
    """For an element's content."""
    if words.isprintable():
        return escape(words)
    marked = _UNSEEN.sub(lambda found: remark(f"U+{ord(found[0]):04X}"), escape(words))
    return marked.replace("\n", "&#10;")


def remark(words: str) -> str:
    """Our own words among the data, which look unlike any value."""
    return f"<i>{words}</i>"


def value(cell: Cell, start: int = 0) -> str:
    """A long cell is cut to the part that begins at `start`, and says how much is missing."""
    if cell is None:
        return remark("NULL")
    if isinstance(cell, str):
        return _excerpt(cell, start, "characters") if cell else remark("empty")
    if isinstance(cell, bytes):
        return remark("blob") + " " + _excerpt(cell.hex(), start, "hex digits")
    return real_text(cell) if isinstance(cell, float) else str(cell)


def _excerpt(whole: str, start: int, unit: str) -> str:
    shown = text(whole[start : start + LONGEST])
    if shown != shown.strip():
        shown = _EDGE_SPACE.sub(r"<u>\g<0></u>", shown)
    if start:
        shown = remark(f"{start:,} {unit} left out") + shown
    if (rest := len(whole) - start - LONGEST) > 0:
        shown += remark(f"{rest:,} {unit} left out")
    return shown


def first_difference(*cells: Cell) -> int:
    """Where to start showing cells that differ, so that cutting them does not hide how."""
    texts = [c.hex() if isinstance(c, bytes) else c for c in cells if isinstance(c, str | bytes)]
    if len(set(texts)) < 2 or max(map(len, texts)) <= LONGEST:
        return 0
    return max(0, len(commonprefix(texts)) - _LEAD)  # noqa: RUF071 (these are no paths)


def old_and_new(old: Cell, new: Cell) -> str:
    start = first_difference(old, new)
    was, now = value(old, start), value(new, start)
    if was == now:  # 1 and "1"
        was += remark("text" if isinstance(old, str) else "number")
        now += remark("text" if isinstance(new, str) else "number")
    return f"<del>{was}</del> <ins>{now}</ins>"


def td(content: str, like: Cell = None, changed: bool = False) -> str:
    """A table cell, aligned as suits the value `like`."""
    if isinstance(like, str):  # a browser would break a date at its hyphens
        shape = ["w"] * (len(like) <= _WORD and "-" in like)
    else:
        shape = ["n"] * isinstance(like, int | float)
    classes = " ".join(shape + ["c"] * changed)
    return f'<td class="{classes}">{content}' if classes else f"<td>{content}"
