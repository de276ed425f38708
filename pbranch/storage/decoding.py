"""Reading a payload that may have been made wrong."""

from typing import TypeVar

from msgspec import DecodeError
from msgspec.msgpack import Decoder

T = TypeVar("T")


class Malformed(Exception):
    """Digests catch damage. This is for a file that was made wrong, digests and all."""


def decode(decoder: "Decoder[T]", payload: bytes, kind: bytes = b"") -> T:
    try:
        if payload.startswith(kind):
            return decoder.decode(memoryview(payload)[len(kind) :])
    except (DecodeError, TypeError, ValueError, RecursionError):
        pass
    raise Malformed


def require(condition: object) -> None:
    if not condition:
        raise Malformed
