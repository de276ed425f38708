"""Decoding stored payloads without trusting them to be well formed."""

from typing import TypeVar

from msgspec import DecodeError
from msgspec.msgpack import Decoder

T = TypeVar("T")


class Malformed(Exception):
    """Raised when a payload does not have the expected structure.

    Digests catch accidental damage. This is for a file that was written wrongly, with digests that
    match. Callers turn it into a CorruptError that says what was being read.
    """


def decode(decoder: "Decoder[T]", payload: bytes, kind: bytes = b"") -> T:
    """Decode the MessagePack that follows the prefix `kind` in a payload, or raise Malformed."""
    try:
        if payload.startswith(kind):
            return decoder.decode(memoryview(payload)[len(kind) :])
    except (DecodeError, TypeError, ValueError, RecursionError):
        pass
    raise Malformed


def require(condition: object) -> None:
    """Raise Malformed unless the condition holds."""
    if not condition:
        raise Malformed
