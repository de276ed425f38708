"""The two kinds of remote behind one interface: another pbranch file, and a log in a bucket."""

import os
from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol, TypeAlias

from msgspec.msgpack import Decoder, encode
from msgspec.structs import replace

from pbranch.errors import CorruptError, InputError, ReadOnlyError
from pbranch.model.commit import commits_only_in
from pbranch.model.state import Record, State
from pbranch.remotes.bucket_log import Entry, Log
from pbranch.remotes.buckets import Bucket
from pbranch.remotes.object_source import ObjectSource, StoredCommit
from pbranch.remotes.receiving import receive
from pbranch.remotes.refs import Refs, Removal
from pbranch.remotes.tracking import FetchCursor
from pbranch.storage import journal
from pbranch.storage.decoding import Malformed, decode
from pbranch.storage.disk import Disk
from pbranch.storage.draft import Draft
from pbranch.storage.store import Store
from persistence.batch import Packed
from persistence.file import File

Progress: TypeAlias = Callable[[int, int], None]
"""A function that is told how much of a transfer is done, and the total."""

_FORCED = "forced/"  # the prefix of a file's named records of the forced pushes into it
_REMOVAL = Decoder(Removal)


class Sender(NamedTuple):
    """The pushing file, with all its commits stored."""

    source: ObjectSource
    state: State
    file: File


class Peer(Protocol):
    """An open remote. Call `look` first: most other methods refer to what it last saw."""

    seen: FetchCursor  # for the caller to save, once it has fetched all that `look` showed

    def look(self) -> Refs | None:
        """Return the remote's current refs, or None if nothing was ever pushed to it."""

    def uncommitted(self) -> list[str]:
        """Return the remote's branches that have uncommitted changes, which cannot be fetched."""

    def removals(self) -> list[Removal]:
        """Return what forced pushes dropped between the last look and the look or fetch before."""

    def source(self, file: File, progress: Progress, *, everything: bool) -> ObjectSource:
        """Return the commits and nodes behind the refs of the last look, for `file` to receive.

        Unless `everything` is set, the source may leave out what earlier fetches have brought.
        """

    def require_pushable(self, branch: str) -> None:
        """Raise now if the remote would refuse any push to this branch."""

    def accept(
        self, sender: Sender, old: Refs, new: Refs, removal: Removal | None, progress: Progress
    ) -> bool:
        """Send the remote what it lacks, and move its refs from `old` to `new`, all or none.

        Returns False, with no ref moved, if someone else has moved them since `look`.
        """

    def close(self) -> None: ...


def refs_of(
    source: ObjectSource, first: bytes, branches: dict[str, bytes], tags: dict[str, bytes]
) -> Refs:
    """Make the `Refs` for these branches and tags, with their commits' digests from `source`."""
    digests = {id: source.commit(id).digest for id in {*branches.values(), *tags.values()}}
    return Refs(first, encode(source.commit(first).info.stored()), branches, tags, digests)


class FilePeer:
    """A `Peer` for another pbranch file.

    Unless it is pushed to, the file is only read, and so is not upgraded from an older format.
    """

    def __init__(self, path: str, seen: FetchCursor, own: Store) -> None:
        self.seen = seen
        self._path, self._own = path, own
        self._disk = self._open(readonly=True)

    def _open(self, *, readonly: bool) -> Disk:
        own = self._own
        initial = State.new(own.author)
        return Disk(
            self._path, initial, own.author, readonly=readonly, durable=True, timeout=own.timeout
        )

    def look(self) -> Refs:
        self._state = state = self._disk.current()
        self._source = ObjectSource.of(self._disk.file, state, self._path)
        heads = {name: branch.head for name, branch in state.branches.items()}
        refs = refs_of(self._source, self._disk.first_commit(), heads, dict(state.tags.items()))
        refs.require_sound(self._path)
        self._fetched, forced = self.seen.number, len(state.records_under(_FORCED))
        self.seen = replace(self.seen, number=forced)
        return refs

    def removals(self) -> list[Removal]:
        numbers = range(self._fetched + 1, self.seen.number + 1)
        try:
            return [decode(_REMOVAL, self._state.records[f"{_FORCED}{n}"].data) for n in numbers]
        except (KeyError, Malformed):
            raise CorruptError(f"{self._path} is damaged: a forced push is malformed") from None

    def uncommitted(self) -> list[str]:
        return sorted(name for name in self._state.branches if not self._state.is_clean(name))

    def source(self, file: File, progress: Progress, *, everything: bool) -> ObjectSource:
        return self._source

    def require_pushable(self, branch: str) -> None:
        if not os.access(self._path, os.W_OK):
            raise ReadOnlyError(f"{self._path} can only be read: you may not write to it")
        self._require_clean(self._state, branch)

    def _require_clean(self, state: State, branch: str) -> None:
        if branch in state.branches and not state.is_clean(branch):
            raise InputError(
                f"{branch} has uncommitted changes in {self._path}, which the push would"
                " drop: commit them there, then pull"
            )

    def accept(
        self, sender: Sender, old: Refs, new: Refs, removal: Removal | None, progress: Progress
    ) -> bool:
        branches = {n: id for n, id in new.branches.items() if old.branches.get(n) != id}
        tags = {name: id for name, id in new.tags.items() if name not in old.tags}

        def change(disk: Disk, draft: Draft) -> bool:
            state = draft.state
            if len(state.records_under(_FORCED)) != self.seen.number:
                return False
            for name in (*branches, *tags):
                found = state.branches.get(name)
                if name in state.tags or (found and found.head) != old.branches.get(name):
                    return False
                self._require_clean(state, name)
            ids = {*branches.values(), *tags.values()}
            receive(disk, draft, sender.source, {id: new.digests[id] for id in ids})
            for name, id in branches.items():
                draft.move(journal.BranchSet(name, id), "")
            for name, id in tags.items():
                draft.move(journal.TagSet(name, id), "")
            if removal is not None:
                record = Record((), encode(removal))
                draft.apply(journal.RecordSet(f"{_FORCED}{self.seen.number + 1}", record))
            draft.labels[:] = [f"push of {', '.join([*branches, *tags])}"]
            return True

        store = Store(
            self._open(readonly=False), self._own.author, readonly=False, timeout=self._own.timeout
        )
        try:
            is_accepted = store.write_as_checkpoint(change)
        finally:
            store.close(lambda: None)
        if is_accepted and removal is not None:
            self.seen = replace(self.seen, number=self.seen.number + 1)
        return is_accepted

    def close(self) -> None:
        self._disk.close()


class LogPeer:
    """A `Peer` for a log in a bucket: a folder, an S3 store or a web server."""

    def __init__(self, bucket: Bucket, seen: FetchCursor) -> None:
        self.seen = seen
        self._log = Log(bucket, seen.location)
        self._newest: Entry | None = None
        self._fetched = seen.number  # the packs of the entries up to this one are not needed

    def look(self) -> Refs | None:
        once_seen = self.seen.number
        if self._newest is not None:
            self._fetched = self._newest.number
        elif self.seen.number:
            self._newest = self._log.entry(self.seen.number)
            if self._newest is None or self._newest.write_id != self.seen.write_id:
                self._newest, self._fetched = None, 0  # the remote has been emptied or replaced
                self.seen = FetchCursor(self.seen.location)
        self._move_to(self._log.newest(self._newest, once_seen))
        return self._newest.refs if self._newest else None

    def _move_to(self, entry: Entry | None) -> None:
        self._newest = entry
        if entry is not None:
            self.seen = replace(self.seen, number=entry.number, write_id=entry.write_id)

    def uncommitted(self) -> list[str]:
        return []

    def removals(self) -> list[Removal]:
        return list(self._log.removals(self._newest, self._fetched)) if self._newest else []

    def source(self, file: File, progress: Progress, *, everything: bool) -> ObjectSource:
        assert self._newest is not None
        source = ObjectSource(file, self.seen.location)
        packs = self._log.packs(self._newest, 0 if everything else self._fetched)
        done, total = 0, sum(pack.size for pack in packs)
        for pack in packs:
            progress(done, total)
            self._log.download(pack, source)
            progress(done := done + pack.size, total)
        return source

    def require_pushable(self, branch: str) -> None:
        self._require_safe()

    def _require_safe(self) -> None:
        if not self.seen.is_safe:
            self._log.require_safe()
            self.seen = replace(self.seen, is_safe=True)

    def accept(
        self, sender: Sender, old: Refs, new: Refs, removal: Removal | None, progress: Progress
    ) -> bool:
        self._require_safe()
        number = self._newest.number + 1 if self._newest else 1
        packs = list(self._log.upload(number, _lacking(sender, old, new, progress)))
        entry = self._log.publish(self._newest, new, packs, removal)
        if entry is not None:
            self._move_to(entry)
        return entry is not None

    def close(self) -> None:
        pass


def _lacking(
    sender: Sender, old: Refs, new: Refs, progress: Progress
) -> Iterator[StoredCommit | Packed]:
    """Yield the nodes and commits that a log needs for its refs to move from `old` to `new`.

    Two copies may store the same commit in different nodes. So the log is known to have our nodes
    only under the tips whose digests equal ours, and under the commits that this push sends. Any
    other parent is replaced, as a base for comparison, by one such tip, the `spare`.
    """
    source, tips = sender.source, old.tips()
    commits = commits_only_in(sender.state.commit, new.tips().keys() - tips.keys(), tips)[::-1]
    alike = {id for id, digest in tips.items() if source.commit(id).digest == digest}
    moved = [id for name, id in old.branches.items() if new.branches[name] != id]
    spare = next((id for id in (*moved, old.branches.get("main"), *tips) if id in alike), None)
    sent: set[bytes] = set()
    for done, commit in enumerate(commits):
        progress(done, len(commits))
        stored = source.commit(commit.id)
        bases = {id if id in alike else spare for id in stored.parents}
        snapshots = [source.commit(id).snapshot for id in bases if id is not None]
        yield from source.missing_nodes(stored.snapshot, snapshots, sender.file, sent)
        yield stored
        alike.add(stored.id)
    progress(len(commits), len(commits))
