"""Long sequences that wait in an unnamed temporary file, and are read a chunk at a time.

A `Spool` stores blocks of bytes. A `Tape` is a sequence whose chunks are encoded as blocks of a
spool, and many tapes can share one spool. `Chunked` is the read-only interface of a tape, and also
of a lazy sequence that is computed from tapes:

    tape = Tape(Spool()).extend([[1, 2], [3]])
    list(tape.each(str).chunks())    # [["1", "2"], ["3"]]

Chunks are encoded as MessagePack, so a tuple that is put on a tape comes back as a list.
"""

from array import array
from collections.abc import Callable, Iterable, Iterator, Sequence
from io import BytesIO
from itertools import chain, islice
from typing import IO, Any, Generic, TypeVar

from msgspec.msgpack import Decoder, Encoder, Ext

from pbranch.errors import StorageError
from pbranch.memory.footprint import footprint

MEMORY_BYTES = 8 << 20
"""A spool that holds no more bytes than this never touches the disk."""
BATCH_BYTES = 1 << 20
_BATCH_ITEMS = 1000  # caps a batch, whose later items may be far larger than its first

ABSENT: Any = object()
"""Marks a missing value, where None would mean NULL. It comes back from a tape as itself."""

T = TypeVar("T")
U = TypeVar("U")

_encode = Encoder(enc_hook={ABSENT: Ext(0, b"")}.__getitem__).encode
_decode = Decoder(ext_hook=lambda code, data: ABSENT).decode


class Spool:
    """An append-only store for blocks of bytes, in memory at first and then in a temporary file.

    The file is deleted when the spool is garbage-collected.
    """

    def __init__(self) -> None:
        self._file: IO[bytes] = BytesIO()
        self._size = 0

    def __del__(self) -> None:
        self._file.close()

    def write(self, block: bytes) -> int:
        """Append a block, and return the offset at which it starts."""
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
        """Write all of `block`, which may take several calls because the file is unbuffered.

        Without a buffer, a full disk raises its error here and not when the file is closed.
        """
        while block:
            block = block[self._file.write(block) :]

    def read(self, start: int, length: int) -> bytes:
        self._file.seek(start)
        return self._file.read(length)


class Chunked(Generic[T]):
    """A sequence that is produced a chunk at a time, and can be iterated any number of times.

    Nothing is cached: each pass calls `chunks` again.
    """

    def __init__(self, chunks: Callable[[], Iterator[Sequence[T]]]) -> None:
        self._chunks = chunks

    def chunks(self) -> Iterator[Sequence[T]]:
        return self._chunks()

    def __iter__(self) -> Iterator[T]:
        return chain.from_iterable(self.chunks())

    def at(self, place: int) -> T:
        """Return the item at index `place`. O(place)."""
        return next(islice(self, place, None))

    def map(self, change: Callable[..., Sequence[U]], *others: "Chunked[Any]") -> "Chunked[U]":
        """Return a lazy sequence whose chunks are the results of calling `change` on each chunk.

        `change` also gets the matching chunk of each of `others`, which must have chunks of the
        same lengths.
        """
        return Chunked(lambda: map(change, self.chunks(), *(other.chunks() for other in others)))

    def each(self, change: Callable[[T], U]) -> "Chunked[U]":
        """Return a lazy sequence with `change` applied to each item."""
        return self.map(lambda chunk: list(map(change, chunk)))


def tupled(cells: Sequence[Any]) -> Sequence[Any]:
    """Turn the lists among `cells` back into the tuples that they were before a tape held them."""
    if list not in map(type, cells):
        return cells
    return [tuple(cell) if type(cell) is list else cell for cell in cells]


class Tape(Chunked[Any]):
    """An append-only sequence whose chunks are stored in a spool."""

    def __init__(self, spool: Spool, decode: Callable[[bytes], Sequence[Any]] = _decode) -> None:
        self._spool, self._decode = spool, decode
        self._starts, self._lengths = array("q"), array("q")

    def append(self, chunk: Sequence[object]) -> None:
        block = _encode(chunk)
        self._starts.append(self._spool.write(block))
        self._lengths.append(len(block))

    def extend(self, chunks: Iterable[Sequence[object]]) -> "Tape":
        for chunk in chunks:
            self.append(chunk)
        return self

    def chunks(self) -> Iterator[Sequence[Any]]:
        return map(self._decode, map(self._spool.read, self._starts, self._lengths))


def batched(items: Iterable[T]) -> Iterator[list[T]]:
    """Group cells, or tuples of cells, into lists of about `BATCH_BYTES` or less.

    The size of each list is estimated from its first item alone.
    """
    items = iter(items)
    for first in items:
        yield [first, *islice(items, min(BATCH_BYTES // footprint(first), _BATCH_ITEMS))]
