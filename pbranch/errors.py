"""The errors about data. Those about files come from `persistence`, with the common base."""

from collections.abc import Iterable

from persistence.errors import (
    BusyError,
    CorruptError,
    Error,
    FormatError,
    LimitError,
    ReadOnlyError,
    StorageError,
)

__all__ = [
    "BusyError",
    "ConstraintError",
    "CorruptError",
    "Error",
    "FormatError",
    "InputError",
    "LimitError",
    "NotFoundError",
    "ReadOnlyError",
    "StorageError",
    "brief",
    "not_found",
]


class NotFoundError(Error, KeyError):
    """Raised when there is no such row, column, table, branch or ref."""

    __str__ = Exception.__str__  # KeyError would put the message in quotes


class InputError(Error, ValueError, TypeError):
    """Raised for a bad argument or input file, such as a taken name or a value that is unfit."""


class ConstraintError(Error, ValueError):
    """Raised when a write would break a constraint that the schema declares."""


def brief(value: object) -> str:
    """Show a user's value in a message: on one line, and not at any length."""
    if isinstance(value, int) and value.bit_length() > 256:
        return f"an integer of {value.bit_length()} bits"
    text = repr(value[:200] if isinstance(value, str | bytes) else value)
    return text if len(text) <= 80 else text[:77] + "..."


def not_found(kind: str, name: object, known: Iterable[str] = (), where: str = "") -> NotFoundError:
    """Make the error for an unknown name, with the closest of the `known` ones as a hint."""
    from difflib import get_close_matches

    close = get_close_matches(name[:200], list(known), 1) if isinstance(name, str) else []
    hint = f"; did you mean {close[0]!r}?" if close else ""
    return NotFoundError(f"no {kind} {brief(name)}{where}{hint}")
