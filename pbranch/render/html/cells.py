"""Cells as HTML.

Users' text is always escaped. Its line breaks become character references, so that the markup of a
row stays on one line, as `page.py` needs.
"""

import re
from html import escape
from os.path import commonprefix

from pbranch.rowmap.cells import Cell
from pbranch.rowmap.json_text import real_text

LONGEST = 1000  # the most characters shown of one cell
_WORD = 19  # text up to this long, such as a date with a time, is not wrapped at its hyphens
_LEAD = 40  # characters kept before the first difference between two long cells
# Controls, and the marks that are invisible or reverse the order of text.
_UNSEEN = re.compile(
    "[\0-\x08\x0b-\x1f\x7f-\x9f\xad\u200b\u200e\u200f\u2028-\u202e\u2060-\u2069\ud800-\udfff\ufeff]"
)
_EDGE_SPACE = re.compile(r"\A\s+|(?<!\s)\s+\Z")


def text(words: str) -> str:
    """Escape text for use as an element's content. Invisible characters are shown as U+XXXX."""
    if words.isprintable():
        return escape(words)
    marked = _UNSEEN.sub(lambda found: remark(f"U+{ord(found[0]):04X}"), escape(words))
    return marked.replace("\n", "&#10;")


def remark(words: str) -> str:
    """Mark up words of our own, such as NULL, so that they look unlike any value."""
    return f"<i>{words}</i>"


def value(cell: Cell, start: int = 0) -> str:
    """Return a cell as HTML.

    A long cell is cut to `LONGEST` characters from `start`, with a remark on how much is missing.
    """
    if cell is None:
        return remark("NULL")
    if isinstance(cell, str):
        return _excerpt(cell, start, "characters") if cell else remark("empty")
    if isinstance(cell, bytes):
        return remark("blob") + " " + _excerpt(cell.hex(), start, "hex digits")
    return real_text(cell) if isinstance(cell, float) else str(cell)


def _excerpt(whole: str, start: int, unit: str) -> str:
    """Return the part of a text that is shown, with leading and trailing spaces underlined."""
    shown = text(whole[start : start + LONGEST])
    if shown != shown.strip():
        shown = _EDGE_SPACE.sub(r"<u>\g<0></u>", shown)
    if start:
        shown = remark(f"{start:,} {unit} left out") + shown
    if (rest := len(whole) - start - LONGEST) > 0:
        shown += remark(f"{rest:,} {unit} left out")
    return shown


def first_difference(*cells: Cell) -> int:
    """Return the offset from which to show long cells, so that their first difference shows."""
    texts = [c.hex() if isinstance(c, bytes) else c for c in cells if isinstance(c, str | bytes)]
    if len(set(texts)) < 2 or max(map(len, texts)) <= LONGEST:
        return 0
    return max(0, len(commonprefix(texts)) - _LEAD)  # noqa: RUF071 (not paths)


def old_and_new(old: Cell, new: Cell) -> str:
    """Return a changed cell as HTML: the old value struck out, then the new value."""
    start = first_difference(old, new)
    was, now = value(old, start), value(new, start)
    if was == now:  # such as 1 and "1", which only their types tell apart
        was += remark("text" if isinstance(old, str) else "number")
        now += remark("text" if isinstance(new, str) else "number")
    return f"<del>{was}</del> <ins>{now}</ins>"


def td(content: str, like: Cell = None, changed: bool = False) -> str:
    """Return a `<td>` around `content`, styled to suit the value `like`.

    The class `n` aligns a number, `w` keeps short text on one line, and `c` marks a changed cell.
    """
    if isinstance(like, str):  # a browser would break a date at its hyphens
        shape = ["w"] * (len(like) <= _WORD and "-" in like)
    else:
        shape = ["n"] * isinstance(like, int | float)
    classes = " ".join(shape + ["c"] * changed)
    return f'<td class="{classes}">{content}' if classes else f"<td>{content}"
