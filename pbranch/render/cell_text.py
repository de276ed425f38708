"""Cells, keys and rows on one line of text, as the protocol and the terminal print them."""

import re
from collections.abc import Mapping

from pbranch.rowmap.cells import Cell, Key, key_cells
from pbranch.rowmap.json_text import real_text, to_json
from pbranch.schema.definitions import Column, Schema

PLAIN = re.compile(r"\w+")
REAL = re.compile(r"[+-]?([0-9]++\.?[0-9]*+|\.[0-9]++)([eE][+-]?[0-9]++)?")
# JSON allows these characters unescaped, but they can control a terminal or pass for line ends.
_UNSAFE = re.compile("[\x7f-\x9f\u2028\u2029]")


def safe_json(line: str) -> str:
    """Escape the control characters and line separators that JSON text may still contain."""
    return _UNSAFE.sub(lambda match: f"\\u{ord(match[0]):04x}", line)


def show_text(text: str) -> str:
    """Return a plain word as it is, and any other text, or the word NULL, as a JSON string."""
    return text if text != "NULL" and PLAIN.fullmatch(text) else safe_json(to_json(text))


def show_cell(cell: Cell, column: Column | None = None) -> str:
    """Return a cell in the syntax that the protocol reads.

    In a `column` of no fixed type, text such as 007 is quoted, or it would be read as a number.
    """
    if isinstance(cell, str):
        numeric = column is not None and column.holds is None and REAL.fullmatch(cell)
        return f'"{cell}"' if numeric else show_text(cell)
    if isinstance(cell, float):
        return real_text(cell)
    if isinstance(cell, bytes):
        return f"x'{cell.hex()}'"
    return "NULL" if cell is None else str(cell)


def show_key(key: Key) -> str:
    return ",".join(map(show_cell, key_cells(key)))


def show_row(schema: Schema, row: Mapping[str, Cell]) -> str:
    """Return a row's non-key cells in the form `name=Tom|legs=4`."""
    cells = zip(schema.value_columns, row.values())
    return "|".join([f"{show_text(c.name)}={show_cell(cell, c)}" for c, cell in cells])
