"""A remote in a bucket: packs named by their hash, and a log of entries that publish them.

    packs/<SHA-256 in hex>   some commits and nodes
    log/<number>             all refs, and the packs since the last entry of a round number

Entries are numbered from 1 without gaps, and each is created only if its number is free. So of
pushers who race, one wins. Nothing needs a listing or a range, and nothing is ever deleted.
"""

import os
import time
from collections.abc import Iterable, Iterator
from hashlib import sha256
from typing import Annotated, TypeVar

from msgspec import Meta, Struct
from msgspec.msgpack import Decoder, encode

from pbranch.errors import BusyError, CorruptError, FormatError, StorageError
from pbranch.remotes.buckets import Bucket
from pbranch.remotes.object_source import Incomplete, ObjectSource, StoredCommit
from pbranch.remotes.refs import Name, Refs
from pbranch.storage.decoding import Malformed, decode
from persistence import format
from persistence.batch import Packed

T = TypeVar("T")

ROUND = 64
PACK_BYTES = 16 << 20
MAX_PACK = 128 << 20
MAX_ENTRY = 32 << 20
_CREATE_TRIES = 8
_MARK = b"pbranch remote "
# Version 2 may hold origins, which a release that reads only version 1 would misread.
_HEAD, _OLDER_HEAD = _MARK + b"2\n", _MARK + b"1\n"


class Pack(Struct, frozen=True, array_like=True):
    entry: int  # the one that published it
    digest: Annotated[bytes, Meta(min_length=32, max_length=32)]
    size: Annotated[int, Meta(ge=0)]


class Entry(Struct, frozen=True, array_like=True):
    number: int
    write_id: bytes  # random, so that a pusher knows its own entry
    refs: Refs
    packs: list[Pack]


class _Contents(Struct, array_like=True):
    commits: dict[Name, tuple[list[Name], bytes]]
    nodes: list[tuple[Name, bytes, bytes]]


_ENTRY = Decoder(Entry)
_CONTENTS = Decoder(_Contents)


class Log:
    def __init__(self, bucket: Bucket, location: str) -> None:
        self._bucket = bucket
        self._location = location

    def _damaged(self, what: str) -> CorruptError:
        return CorruptError(f"{self._location} is damaged: {what}")

    def _decoded(self, decoder: "Decoder[T]", data: bytes, name: str) -> T:
        if data.startswith(_MARK) and not data.startswith((_HEAD, _OLDER_HEAD)):
            raise FormatError(f"{self._location} was written by a newer pbranch: upgrade")
        try:
            return decode(decoder, data, _OLDER_HEAD if data.startswith(_OLDER_HEAD) else _HEAD)
        except Malformed:
            raise self._damaged(f"{name} is malformed") from None

    def entry(self, number: int) -> Entry | None:
        name = f"log/{number:010}"
        data = self._bucket.get(name, MAX_ENTRY)
        if data is None:
            return None
        if data[-32:] != sha256(data[:-32]).digest():
            raise self._damaged(f"{name} does not match its digest, or is not pbranch's")
        found = self._decoded(_ENTRY, data[:-32], name)
        if found.number != number:
            raise self._damaged(f"{name} has the number {found.number}")
        found.refs.require_sound(self._location)
        return found

    def newest(self, known: Entry | None) -> Entry | None:
        """Probe forward from an entry, in steps that double and then halve."""
        found, step, doubling, absent = known, 1, True, set()
        while step:
            number = (found.number if found else 0) + step
            later = None if number in absent else self.entry(number)
            if later is None:
                absent.add(number)
            found, doubling = later or found, doubling and later is not None
            step = step * 2 if doubling else step // 2
        # A push into the gap of a lost entry would be hidden by the entries after it.
        gap = (found.number if found else 0) + 1
        if gap + 1 in absent or (later := self.entry(gap + 1)) is None:
            return found
        if self.entry(gap) is None:
            raise self._lacks(gap)
        return self.newest(later)

    def _lacks(self, number: int) -> Incomplete:
        return Incomplete(f"{self._location} is incomplete: log/{number:010} is missing")

    def packs(self, newest: Entry, after: int) -> list[Pack]:
        """Those that the entries after a number published."""
        found, entry = [], newest
        while True:
            found += [pack for pack in entry.packs if pack.entry > after]
            number = (entry.number - 1) // ROUND * ROUND
            if number <= after:
                return found
            earlier = self.entry(number)
            if earlier is None:
                raise self._lacks(number)
            entry = earlier

    def download(self, pack: Pack, source: ObjectSource) -> None:
        name = f"packs/{pack.digest.hex()}"
        if pack.size > MAX_PACK:
            raise self._damaged(f"{name} is over the limit of {MAX_PACK >> 20} MiB")
        data = self._bucket.get(name, pack.size)
        if data is None:
            raise CorruptError(f"{self._location} is incomplete: {name} is missing")
        if sha256(data).digest() != pack.digest:
            raise self._damaged(f"{name} does not match its digest")
        contents = self._decoded(_CONTENTS, data, name)
        del data
        source.put(contents.nodes)
        for id, (links, payload) in contents.commits.items():
            source.commits.setdefault(id, format.Blob(links, payload))

    def upload(self, number: int, items: Iterable[StoredCommit | Packed]) -> Iterator[Pack]:
        """Store these for an entry to publish, a pack at a time."""
        contents, size = _Contents({}, []), 0
        for item in items:
            if isinstance(item, StoredCommit):
                contents.commits[item.id] = item.blob.links, item.blob.payload
                size += len(item.blob.payload)
            else:
                contents.nodes.append(item)
                size += len(item[1]) + len(item[2])
            if size >= PACK_BYTES:
                yield self._upload(number, contents)
                contents, size = _Contents({}, []), 0
        if size:
            yield self._upload(number, contents)

    def _upload(self, number: int, contents: _Contents) -> Pack:
        data = _HEAD + encode(contents)
        pack = Pack(number, sha256(data).digest(), len(data))
        name = f"packs/{pack.digest.hex()}"
        if not self._create(name, data):
            raise self._damaged(f"{name} is there, and does not match its name: remove it")
        return pack

    def publish(self, after: Entry | None, refs: Refs, packs: list[Pack]) -> Entry | None:
        """Create the next entry. None if another pusher did."""
        number = after.number + 1 if after else 1
        earlier = after.packs if after and after.number % ROUND else []
        entry = Entry(number, os.urandom(16), refs, earlier + packs)
        data = _HEAD + encode(entry)
        return entry if self._create(f"log/{number:010}", data + sha256(data).digest()) else None

    def _create(self, name: str, data: bytes) -> bool:
        """Is the object now this data? A write may land and its reply be lost."""
        for attempt in range(_CREATE_TRIES):
            try:
                if self._bucket.create(name, data):
                    return True
            except StorageError as error:
                try:
                    found = self._bucket.get(name, MAX_PACK)
                except StorageError:
                    found = None
                if found is None:
                    raise error from None
                return found == data
            if (found := self._bucket.get(name, MAX_PACK)) is not None:
                return found == data
            time.sleep(0.02 * 2**attempt)  # S3 also refuses while another write is under way
        raise BusyError(f"{self._location} is busy: another push is writing {name}, try again")

    def require_safe(self) -> None:
        """A store that lets a second create through would let one push overwrite another."""
        if all(self._bucket.create("pbranch", _HEAD) for _ in range(2)):
            raise StorageError(
                f"{self._location} overwrote an object that it was told only to create, so"
                " pushes could be lost: use a store that supports If-None-Match"
            )
