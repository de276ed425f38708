"""The disk format: five tables, and the envelope around what they hold.

A *blob* is a payload with links: the names of the nodes and commits that it needs. The links
stand outside the payload, so garbage can be traced without understanding it.

node        Blobs named by a hash of their content.
commits     Blobs named by the caller.
checkpoint  Root blobs, numbered. The newest is the base of the journal; older ones stay for as
            long as a reader holds a lease on them. `collected` is the number of bytes that were in
            use after the last collection.
staged      The names of nodes that were stored ahead of the next checkpoint. They are kept with
            the checkpoint that was then current.
journal     Numbered without gaps. The first record is empty and bears the number of the current
            checkpoint, so that neither table can lose its newest row unnoticed.

Every row carries a digest: a node's is its name. docs/format.md describes the payloads.
"""

from _thread import _local
from hashlib import sha256
from typing import NamedTuple
from zlib import crc32

from zstandard import ZstdCompressor, ZstdDecompressor, ZstdError, frame_content_size

from persistence.errors import CorruptError, LimitError

APPLICATION_ID = 0x70627261  # "pbra"
VERSION = 3
NAME_SIZE = 20
MAX_PAYLOAD = 80 << 20

_STAGED = "CREATE TABLE staged (seq INTEGER NOT NULL, links BLOB NOT NULL)"
_FIRST_COMMIT = f"CREATE INDEX first_commit ON commits (name) WHERE length(links) = {NAME_SIZE}"
DEFINITIONS = (
    "CREATE TABLE node (name BLOB NOT NULL UNIQUE, links BLOB NOT NULL, data BLOB NOT NULL)",
    "CREATE TABLE commits (name BLOB PRIMARY KEY, links BLOB NOT NULL, data BLOB NOT NULL,"
    " digest BLOB NOT NULL) WITHOUT ROWID",
    "CREATE TABLE checkpoint (seq INTEGER PRIMARY KEY, links BLOB NOT NULL, data BLOB NOT NULL,"
    " digest BLOB NOT NULL, collected INTEGER NOT NULL)",
    "CREATE TABLE journal (seq INTEGER PRIMARY KEY, data BLOB NOT NULL, crc INTEGER NOT NULL)",
    _STAGED,
    _FIRST_COMMIT,
)
TABLE_NAMES = tuple(sql.split()[2] for sql in DEFINITIONS if sql.startswith("CREATE TABLE"))
# The rename locks out a running process of format 1's release: without the old column, that
# process can neither write a checkpoint nor collect garbage.
UPGRADE_FROM_1 = ("ALTER TABLE checkpoint RENAME live TO collected", _STAGED, _FIRST_COMMIT)

_PLAIN, _ZSTD = b"\0", b"\1"
_WORTH_COMPRESSING = 160


class _Codecs(_local):
    """A Zstandard compressor and decompressor for each thread.

    Setting one up costs more than compressing a small node does, and threads cannot share them.
    """

    def __init__(self) -> None:
        self.compress = ZstdCompressor(level=1).compress
        self.decompress = ZstdDecompressor().decompress


_codecs = _Codecs()


class Unreadable(CorruptError):
    """Raised when a stored blob cannot be unpacked.

    The message, such as "does not decompress", lacks a subject: the caller adds which blob it was.
    """


class Blob(NamedTuple):
    """A payload, with the names of the nodes and commits that it needs."""

    links: list[bytes]
    payload: bytes


def digest(blob: Blob, label: bytes = b"") -> bytes:
    """Return the hash of a blob and a label. With no label, that is a node's name.

    The blob is hashed before compression, so that its name does not depend on the compressor.
    """
    links, payload = blob
    head = label + len(links).to_bytes(4, "big") + b"".join(links)
    return sha256(head + payload).digest()[:NAME_SIZE]


def crc(seq: int, record: bytes) -> int:
    """Return the checksum of a journal record, which also covers the record's number."""
    return crc32(record, seq & 0xFFFFFFFF)


def pack(blob: Blob) -> tuple[bytes, bytes]:
    """Return a blob's `links` and `data` columns, with the payload compressed if that helps."""
    links, payload = b"".join(blob.links), blob.payload
    if len(payload) > MAX_PAYLOAD:
        raise LimitError(f"a row or schema is over the limit of {MAX_PAYLOAD >> 20} MiB a node")
    if len(payload) >= _WORTH_COMPRESSING:
        compressed = _codecs.compress(payload)
        if len(compressed) < len(payload):
            return links, _ZSTD + compressed
    return links, _PLAIN + payload


def split_links(links: bytes) -> list[bytes]:
    """Split a `links` column into names."""
    if len(links) == NAME_SIZE:
        return [links]
    return [links[i : i + NAME_SIZE] for i in range(0, len(links), NAME_SIZE)]


def unpack(links: object, data: object, expected: object, label: bytes = b"") -> Blob:
    """Undo `pack`, and check the blob against the `expected` digest. Raises Unreadable.

    It never decompresses more than `MAX_PAYLOAD` bytes.
    """
    if type(links) is not bytes or type(data) is not bytes:
        raise Unreadable("is not a blob")
    payload = data[1:]
    try:
        if data[:1] != _PLAIN:
            if not 0 <= frame_content_size(payload) <= MAX_PAYLOAD:
                raise Unreadable(f"is over the limit of {MAX_PAYLOAD >> 20} MiB")
            payload = _codecs.decompress(payload)  # into a buffer of the size that it declares
    except ZstdError:
        raise Unreadable("does not decompress") from None
    blob = Blob(split_links(links) if links else [], payload)
    if digest(blob, label) != expected:
        raise Unreadable("does not match its digest")
    return blob
