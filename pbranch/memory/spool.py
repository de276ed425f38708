"""Long sequences that are read a chunk at a time, and wait in a temporary file without a name."""

from array import array
from collections.abc import Callable, Iterable, Iterator, Sequence
from io import BytesIO
from itertools import chain, islice
from typing import IO, Any, Generic, TypeVar

from msgspec.msgpack import Decoder, Encoder, Ext

from pbranch.errors import StorageError
from pbranch.memory.footprint import footprint

MEMORY_BYTES = 8 << 20
"""A spool that holds no more than this never touches the disk."""
BATCH_BYTES = 1 << 20
_BATCH_ITEMS = 1000  # the others may be far larger than the first

ABSENT: Any = object()
"""Stands for no value, where None is one. It comes back from a tape as itself."""

T = TypeVar("T")
U = TypeVar("U")

_encode = Encoder(enc_hook={ABSENT: Ext(0, b"")}.__getitem__).encode
_decode = Decoder(ext_hook=lambda code, data: ABSENT).decode


class Spool:
    """Blocks of bytes. They go when it does."""

    def __init__(self) -> None:
        self._file: IO[bytes] = BytesIO()
        self._size = 0

    def __del__(self) -> None:
        self._file.close()

    def write(self, block: bytes) -> int:
        """Return where it starts."""
        start, self._size = self._size, self._size + len(block)
        try:
            if self._size > MEMORY_BYTES and isinstance(self._file, BytesIO):
                from tempfile import TemporaryFile

                held, self._file = self._file, TemporaryFile(buffering=0)  # noqa: SIM115
                self._put(held.getvalue())
            self._file.seek(start)
            self._put(block)
        except OSError as error:
            raise StorageError(f"cannot use the temporary folder: {error}") from None
        return start

    def _put(self, block: bytes) -> None:
        """Unbuffered, so that a full disk is found here and not on closing."""
        while block:
            block = block[self._file.write(block) :]

    def read(self, start: int, length: int) -> bytes:
        self._file.seek(start)
        return self._file.read(length)


class Chunked(Generic[T]):
    """Items that can be gone through again and again. Each pass makes its chunks afresh."""

    def __init__(self, chunks: Callable[[], Iterator[Sequence[T]]]) -> None:
        self._chunks = chunks

    def chunks(self) -> Iterator[Sequence[T]]:
        return self._chunks()

    def __iter__(self) -> Iterator[T]:
        return chain.from_iterable(self.chunks())

    def at(self, place: int) -> T:
        """O(place)."""
        return next(islice(self, place, None))

    def map(self, change: Callable[..., Sequence[U]], *others: "Chunked[Any]") -> "Chunked[U]":
        """`change` is given each chunk, with those of the others, which must be cut alike."""
        return Chunked(lambda: map(change, self.chunks(), *(other.chunks() for other in others)))

    def each(self, change: Callable[[T], U]) -> "Chunked[U]":
        return self.map(lambda chunk: list(map(change, chunk)))


def tupled(cells: Sequence[Any]) -> Sequence[Any]:
    """A tape gives a list for each tuple that was put on it. This turns those back."""
    if list not in map(type, cells):
        return cells
    return [tuple(cell) if type(cell) is list else cell for cell in cells]


class Tape(Chunked[Any]):
    """Chunks in a spool."""

    def __init__(self, spool: Spool, decode: Callable[[bytes], Sequence[Any]] = _decode) -> None:
        self._spool, self._decode = spool, decode
        self._starts, self._lengths = array("q"), array("q")

    def append(self, chunk: Sequence[Any]) -> None:
        block = _encode(chunk)
        self._starts.append(self._spool.write(block))
        self._lengths.append(len(block))

    def extend(self, chunks: Iterable[Sequence[Any]]) -> "Tape":
        for chunk in chunks:
            self.append(chunk)
        return self

    def chunks(self) -> Iterator[Sequence[Any]]:
        return map(self._decode, map(self._spool.read, self._starts, self._lengths))


def batched(items: Iterable[T]) -> Iterator[list[T]]:
    """Cut cells or tuples of them into lists that take little memory, judging by their first."""
    items = iter(items)
    for first in items:
        yield [first, *islice(items, min(BATCH_BYTES // footprint(first), _BATCH_ITEMS))]
