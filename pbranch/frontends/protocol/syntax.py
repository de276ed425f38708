"""Reading the names, keys and values of the branch protocol. `render/cell_text.py` writes them."""

import re

from msgspec import DecodeError, json

from pbranch.errors import InputError, brief
from pbranch.render.cell_text import PLAIN, REAL
from pbranch.rowmap.cells import Cell, Key
from pbranch.schema.definitions import Column, Schema

_STRING = r'"(?:[^"\\]++|\\.)*+"'
_WORD = re.compile(rf'\s*((?:{_STRING}|[^\s"]++)++)(?:\s+|\Z)')
_ITEM = re.compile(rf'((?:{_STRING}|[^,"]++)*+)(,|\Z)')
_BARE_TEXT = re.compile(r"""[^\s"'|=\0-\x1f]+""")
_INTEGER = re.compile(r"[+-]?[0-9]+")
_BLOB = re.compile(r"[xX]'((?:[0-9a-fA-F]{2})*+)'")


def split(text: str, count: int) -> tuple[list[str], str]:
    """Return up to `count` leading words, and the rest of the text.

    Spaces inside a JSON string do not end a word.
    """
    if '"' not in text:
        words = text.split(None, count)
        return words[:count], words[count] if len(words) > count else ""
    words, at = [], 0
    while len(words) < count and at < len(text):
        match = _WORD.match(text, at)
        if match is None:
            raise InputError("a quoted string is not closed")
        words.append(match[1])
        at = match.end()
    return words, text[at:]


def items(text: str) -> list[str]:
    """Split at the commas outside JSON strings."""
    if '"' not in text:
        return text.split(",")
    found, at = [], 0
    while match := _ITEM.match(text, at):
        found.append(match[1])
        if not match[2]:
            return found
        at = match.end()
    raise InputError("a quoted string is not closed")


def pair(item: str, separator: str, shape: str) -> tuple[str, str]:
    """Split `name=value` or `name:type`. `shape` describes the expected form in an error."""
    item = item.strip()
    quoted = re.match(_STRING, item) if item[:1] == '"' else None
    at = item.find(separator, quoted.end() if quoted else 0)
    if at <= 0 or at == len(item) - 1:
        raise InputError(f"expected {shape}, not {brief(item)}")
    return item[:at].rstrip(), item[at + 1 :].lstrip()


def _unquoted(text: str) -> str:
    try:
        return json.decode(text, type=str)
    except DecodeError:
        raise InputError(f"{brief(text)} is not a JSON string") from None


def read_text(text: str) -> str:
    """Return a name or other text, decoded as a JSON string if it starts with a quote."""
    return _unquoted(text) if text[:1] == '"' else text


def read_message(text: str) -> str:
    """Return a commit message, decoded only if the whole of it is one JSON string."""
    return _unquoted(text) if re.fullmatch(_STRING, text) else text


def read_new_name(text: str) -> str:
    """Return the name for a new table or column, which must be a plain word or a JSON string."""
    if text[:1] != '"' and not PLAIN.fullmatch(text):
        raise InputError(f"{brief(text)} is not a name: use letters, digits and _, or quote it")
    return read_text(text)


def read_cell(column: Column, text: str) -> Cell:
    """Parse a value as the type that its column holds.

    In a column of no fixed type, an unquoted value is a number or a blob if it looks like one, and
    a quoted value is always text.
    """
    if text == "NULL":
        return None
    quoted = text[:1] == '"'
    if quoted:
        text = _unquoted(text)
    holds = column.holds
    if holds is not str and not (quoted and holds is None):
        if holds in (int, None) and _INTEGER.fullmatch(text):
            digits = text.lstrip("+-").lstrip("0")
            if len(digits) > 19:
                raise InputError(f"column {column.name!r}: {brief(text)} does not fit in 64 bits")
            return int(digits or 0) * (-1 if text[0] == "-" else 1)
        if holds in (float, None) and REAL.fullmatch(text):
            return float(text)
        if holds in (bytes, None) and (blob := _BLOB.fullmatch(text)):
            return bytes.fromhex(blob[1])
        if holds is not None:
            raise InputError(f"column {column.name!r} is {column.type}: {brief(text)} does not fit")
    if not quoted and not _BARE_TEXT.fullmatch(text):
        raise InputError(f"column {column.name!r}: write {brief(text)} as a JSON string")
    return text


def read_key(schema: Schema, text: str) -> Key:
    """Parse a key. The parts of a composite key are separated by commas."""
    columns, parts = schema.key_columns, items(text)
    if len(parts) != len(columns):
        names = ",".join(column.name for column in columns)
        raise InputError(f"table {schema.name!r} is keyed by {names}, not by {brief(text)}")
    return tuple(map(read_cell, columns, parts)) if len(parts) > 1 else read_cell(columns[0], text)


def read_assignments(schema: Schema, text: str) -> dict[str, Cell]:
    """Parse `column=value,...` into cells by column name."""
    values: dict[str, Cell] = {}
    for item in items(text) if text else ():
        name, value = pair(item, "=", "column=value")
        found = schema.places.get(name)
        column = found[2] if found else schema.column(read_text(name))
        if column.name in values:
            raise InputError(f"column {column.name!r} is given twice")
        values[column.name] = read_cell(column, value)
    return values


def has_controls(text: str) -> bool:
    return not text.isprintable() and re.search("[\0-\x1f\x7f-\x9f]", text) is not None


def error_line(error: object) -> str:
    """Return the reply `ERROR <cause>`, on one line and with unprintable characters escaped."""
    text = " ".join(str(error).split())
    return "ERROR " + "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)
