"""A remote in a bucket: packs named by their hash, and a log of entries that publish them.

    packs/<SHA-256 in hex>   a pack: some commits and nodes
    log/<number>             an entry: all refs after one push, and a list of recent packs
    newest                   a number that the log has reached

Entries are numbered from 1 without gaps, and each is created only if its number is free. So when
pushes race, exactly one wins. A push stores its packs before its entry, so a push that stops early
leaves only unused packs. Nothing is ever deleted, and only `newest` is ever replaced.

An entry lists every pack since the last earlier entry whose number is a multiple of `ROUND`. So a
reader finds all packs by reading one entry in every `ROUND`.

Another program may delete entries, though. If only 1, 4 and 5 are left, a reader must not take 1
for the last: it would see old rows, and a push would land in the gap. A listing shows such a gap.
`newest` shows the gap where nothing can be listed, and also shows when the last entries are gone.
"""

import os
import re
import time
from collections.abc import Iterable, Iterator
from contextlib import suppress
from hashlib import sha256
from typing import Annotated, TypeVar

from msgspec import Meta, Struct
from msgspec.msgpack import Decoder, encode

from pbranch.errors import BusyError, CorruptError, FormatError, StorageError
from pbranch.remotes.buckets import Bucket
from pbranch.remotes.object_source import Incomplete, ObjectSource, StoredCommit
from pbranch.remotes.refs import Name, Refs, Removal
from pbranch.storage.decoding import Malformed, decode
from persistence import format
from persistence.batch import Packed

T = TypeVar("T")

ROUND = 64
PACK_BYTES = 16 << 20
MAX_PACK = 128 << 20
MAX_ENTRY = 32 << 20
_CREATE_TRIES = 8
_LOOK_AHEAD = 32
_MARK = b"pbranch remote "
# Version 2 may hold origins, which a release that reads only version 1 would misread.
_HEAD, _OLDER_HEAD = _MARK + b"2\n", _MARK + b"1\n"


class Pack(Struct, frozen=True, array_like=True):
    """An entry's reference to a pack."""

    entry: int  # the number of the entry that published the pack
    digest: Annotated[bytes, Meta(min_length=32, max_length=32)]
    size: Annotated[int, Meta(ge=0)]


class Entry(Struct, frozen=True, array_like=True):
    """One entry of the log: the remote's refs after a push, and where to find their commits."""

    number: int
    write_id: bytes  # random, so that a pusher knows its own entry
    refs: Refs
    packs: list[Pack]
    removal: Removal | None = None  # if this push was forced
    earlier_removal: int = 0  # the number of the last entry before this one that has a removal


class _Contents(Struct, array_like=True):
    """What a pack holds: each commit's links and payload by id, and packed nodes."""

    commits: dict[Name, tuple[list[Name], bytes]]
    nodes: list[tuple[Name, bytes, bytes]]


_ENTRY = Decoder(Entry)
_CONTENTS = Decoder(_Contents)
_NUMBER = Decoder(int)


def _entry_name(number: int) -> str:
    return f"log/{number:010}"


def _number(entry: Entry | None) -> int:
    return entry.number if entry else 0


def _matches_digest(name: str, data: bytes) -> bool:
    """Check a pack against its name, or an entry against its last 32 bytes. Other objects pass."""
    if name.startswith("packs/"):
        return name == f"packs/{sha256(data).hexdigest()}"
    return not name.startswith("log/") or data[-32:] == sha256(data[:-32]).digest()


def may_be_cut_short(name: str, data: bytes) -> bool:
    """Tell whether these bytes start as our objects do, and yet fail the object's digest."""
    return _MARK.startswith(data[: len(_MARK)]) and not _matches_digest(name, data)


class Log:
    """Reads and appends to the log in one bucket. `location` names the remote in messages."""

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
        """Read and check an entry. Return None if the bucket has no entry with this number."""
        name = _entry_name(number)
        data = self._bucket.get(name, MAX_ENTRY)
        if data is None:
            return None
        if not _matches_digest(name, data):
            raise self._damaged(f"{name} does not match its digest, or is not pbranch's")
        found = self._decoded(_ENTRY, data[:-32], name)
        if found.number != number:
            raise self._damaged(f"{name} has the number {found.number}")
        found.refs.require_sound(self._location)
        return found

    def newest(self, known: Entry | None, once_seen: int) -> Entry | None:
        """Return the last entry, searching on from a `known` entry, or None for an empty log.

        Raises `Incomplete` rather than stop at a gap. `once_seen` is the highest number that the
        caller has ever read at this location.
        """
        noted = self._noted_number()  # first, so that a push meanwhile cannot put it ahead
        names = self._bucket.names_after(_entry_name(_number(known)))
        found = self._probe(known, noted) if names is None else self._last_of(names, known)
        if noted is None and found is not None:
            # Without `newest`, require the log to be as long as it once was. With `newest`, a
            # shorter log is accepted: the remote has been restored or filled anew.
            noted = once_seen
        while _number(found) < (noted or 0):
            found = self._required(_number(found) + 1)
        return found

    def _noted_number(self) -> int | None:
        """Return the number in the object `newest`, or None if that is missing or malformed.

        An older release wrote no such object, and after a killed push the number lags behind.
        """
        try:
            return decode(_NUMBER, self._bucket.get("newest", MAX_ENTRY) or b"", _HEAD)
        except Malformed:
            return None

    def _last_of(self, names: list[str], known: Entry | None) -> Entry | None:
        """Return the last entry in a listing, after checking that there is no gap before it."""
        listed = {int(name[4:]) for name in names if re.fullmatch(r"log/[0-9]{10}", name)}
        if not listed:
            return known
        for number in range(_number(known) + 1, max(listed)):
            if number not in listed:
                self._required(number)  # a listing may miss what is created while it runs
        return self._required(max(listed))

    def _probe(self, known: Entry | None, noted: int | None) -> Entry | None:
        """Find the last entry without a listing, in steps that double and then halve.

        It then looks a little further, in case the first missing number is only a gap.
        """
        found, step, doubling, absent = known, 1, True, set()
        while step:
            number = _number(found) + step
            later = None if number in absent else self.entry(number)
            if later is None:
                absent.add(number)
            found, doubling = later or found, doubling and later is not None
            step = step * 2 if doubling else step // 2
        end = _number(found)
        reach = 2 if noted is not None and noted >= end else _LOOK_AHEAD
        for number in range(end + 2, end + reach + 1):
            if number not in absent and (later := self.entry(number)):
                for skipped in range(end + 1, number):
                    self._required(skipped)  # it is there if it was pushed meanwhile
                return self._probe(later, noted)
        return found

    def _required(self, number: int) -> Entry:
        """Read an entry that must exist, or raise `Incomplete`."""
        found = self.entry(number)
        if found is None:
            raise Incomplete(
                f"{self._location} is incomplete: {_entry_name(number)} is missing. Restore it, or"
                " push an up-to-date copy to a new location. No expiry rule may cover a remote"
            )
        return found

    def packs(self, newest: Entry, after: int) -> list[Pack]:
        """Return the packs that were published after entry number `after`, up to `newest`."""
        found, entry = [], newest
        while True:
            found += [pack for pack in entry.packs if pack.entry > after]
            number = (entry.number - 1) // ROUND * ROUND
            if number <= after:
                return found
            entry = self._required(number)

    def removals(self, newest: Entry, after: int) -> Iterator[Removal]:
        """Yield the removals of the forced pushes after entry number `after`, newest first.

        Each costs one request.
        """
        entry = newest
        while entry.number > after:
            if entry.removal is not None:
                yield entry.removal
            if not after < entry.earlier_removal < entry.number:
                return
            entry = self._required(entry.earlier_removal)

    def download(self, pack: Pack, source: ObjectSource) -> None:
        """Fetch a pack, check its digest, and put its commits and nodes into `source`."""
        name = f"packs/{pack.digest.hex()}"
        if pack.size > MAX_PACK:
            raise self._damaged(f"{name} is over the limit of {MAX_PACK >> 20} MiB")
        data = self._bucket.get(name, pack.size)
        if data is None:
            raise CorruptError(f"{self._location} is incomplete: {name} is missing")
        if not _matches_digest(name, data):
            short = f": it is cut short, at {len(data):,} of {pack.size:,} bytes"
            raise self._damaged(
                f"{name} does not match its digest{short * (len(data) < pack.size)}"
            )
        contents = self._decoded(_CONTENTS, data, name)
        del data
        source.put(contents.nodes)
        for id, (links, payload) in contents.commits.items():
            source.commits.setdefault(id, format.Blob(links, payload))

    def upload(self, number: int, items: Iterable[StoredCommit | Packed]) -> Iterator[Pack]:
        """Store commits and nodes in packs for entry `number` to publish, and yield each pack."""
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

    def publish(
        self, after: Entry | None, refs: Refs, packs: list[Pack], removal: Removal | None
    ) -> Entry | None:
        """Create and return the entry that follows `after`. Return None if another push won.

        Creating the entry is what makes a push take effect. After an error, the entry may or may
        not exist.
        """
        number = _number(after) + 1
        earlier = after.packs if after and after.number % ROUND else []
        forced = 0 if after is None else after.number if after.removal else after.earlier_removal
        entry = Entry(number, os.urandom(16), refs, earlier + packs, removal, forced)
        data = _HEAD + encode(entry)
        if not self._create(_entry_name(number), data + sha256(data).digest()):
            return None
        with suppress(StorageError):  # the push has landed, and `newest` is allowed to lag
            self._bucket.replace("newest", _HEAD + encode(number))
        return entry

    def _create(self, name: str, data: bytes) -> bool:
        """Create an object, and tell whether it now holds this data rather than someone else's.

        A write may land although its reply is lost. So after a refusal or an error, the object is
        read back and compared.
        """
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
        """Raise StorageError unless the store refuses to create an object that already exists.

        A store that lets a second create through would let one push overwrite another.
        """
        self._create("pbranch", _HEAD)  # a refusal proves nothing until the object is there
        if self._bucket.create("pbranch", _HEAD):
            raise StorageError(
                f"{self._location} overwrote an object that it was told only to create, so"
                " pushes could be lost: use a store that supports If-None-Match"
            )
