"""A whole database as one value: branches, tags and commits."""

from collections.abc import Container
from typing import Protocol

from msgspec import Struct
from msgspec.structs import replace
from pyrsistent import PMap, pmap

from pbranch.errors import InputError, NotFoundError, brief, not_found
from pbranch.model.commit import CommitValue, new_commit
from pbranch.model.snapshot import SnapshotValue
from pbranch.model.table import TableValue
from pbranch.schema.definitions import Schema

MAIN = "main"
MIN_PREFIX = 4
REF_NAME = r"[\w./-]+"
TRACKING = "tracking/"
"""The prefix of the named records that are also refs: where a remote's branch was last seen."""


class BranchValue(Struct, frozen=True):
    """A branch as a value: the id of its head, and its current rows."""

    head: bytes
    snapshot: SnapshotValue  # the head's snapshot, unless something is uncommitted
    authors: tuple[str, ...] = ()  # of the uncommitted changes
    # The tag for the origins of the next inserted rows, or 0 to draw a new tag. It is never stored,
    # and lasts only while this handle adds to the branch and deletes nothing. So a run of inserts
    # shares one span, and no origin is given out twice.
    insert_tag: int = 0


class Record(Struct, frozen=True, array_like=True):
    """A named record: bytes that a feature keeps in the state, and the commits that it needs.

    Garbage collection keeps those commits.
    """

    commits: tuple[bytes, ...]
    data: bytes


class CommitArchive(Protocol):
    """The commits that are stored in a file.

    While the archive is referenced, garbage collection keeps everything under its checkpoint.
    """

    def commit(self, id: bytes) -> CommitValue: ...

    def matching(self, prefix: str) -> list[bytes]:
        """Return ids that start with a hex prefix: enough to tell whether there are several."""

    def keep(self, id: bytes) -> None:
        """Protect a commit from garbage collection for as long as the archive is referenced."""


class State(Struct, frozen=True):
    """A whole database as an immutable value. Each `with_` method returns a new state."""

    branches: "PMap[str, BranchValue]"
    tags: "PMap[str, bytes]"
    commits: "PMap[bytes, CommitValue]"  # only the commits that are not yet in the archive
    # By table id, the highest generated key on any branch ever, so that branches never collide.
    sequences: "PMap[int, int]"
    records: "PMap[str, Record]"
    archive: CommitArchive | None = None

    @classmethod
    def starting_at(cls, root: CommitValue) -> "State":
        """Make a state whose only branch, `main`, is at the first commit `root`."""
        main = BranchValue(root.id, root.snapshot)
        return cls(pmap({MAIN: main}), pmap(), pmap({root.id: root}), pmap(), pmap())

    @classmethod
    def new(cls, author: str) -> "State":
        """Make the state of a new, empty database."""
        return cls.starting_at(new_commit([], SnapshotValue.of(), "Create the database", author))

    def is_clean(self, name: str) -> bool:
        """Tell whether a branch has no uncommitted changes."""
        branch = self.branch(name)
        return self.commit(branch.head).snapshot.equals(branch.snapshot)

    def records_under(self, prefix: str) -> dict[str, Record]:
        """Return the named records whose names start with `prefix`, by the rest of their names."""
        return {n[len(prefix) :]: r for n, r in self.records.items() if n.startswith(prefix)}

    def branch(self, name: str) -> BranchValue:
        try:
            return self.branches[name]
        except (KeyError, TypeError):
            if isinstance(name, str) and name in self.tags:
                raise NotFoundError(f"{name!r} is a tag, not a branch") from None
            raise not_found("branch", name, self.branches) from None

    def commit(self, id: bytes) -> CommitValue:
        found = self.commits.get(id)
        if found is None:
            assert self.archive is not None
            return self.archive.commit(id)
        return found

    def resolve(self, ref: str) -> BranchValue:
        """Look up a ref: a branch, tag or commit id, optionally with `@{time}` and then `~N`.

        Only a branch's bare name includes what is uncommitted: `main~0` is the head of `main`.
        """
        if not isinstance(ref, str):
            raise InputError(f"a ref is a string, not {brief(ref)}")
        found = self.branches.get(ref)
        if found is not None:
            return found
        name, *steps = ref.split("~")
        if not all(not step or (step.isdecimal() and len(step) < 19) for step in steps):
            raise NotFoundError(f"no ref {brief(ref)}: only a number may follow ~")
        name, dated, time = name.partition("@{")
        commit = self.commit(self._id_of(name))
        if dated:
            commit = self._as_of(commit, time, ref)
        for _ in range(sum(int(step or 1) for step in steps)):
            if not commit.parents:
                raise NotFoundError(f"no ref {brief(ref)}: the history is not that long")
            commit = self.commit(commit.parents[0])
        return BranchValue(commit.id, commit.snapshot)

    def _as_of(self, commit: CommitValue, time: str, ref: str) -> CommitValue:
        """Follow first parents to the newest commit that was made by `time`. O(commits since).

        `time` is the text after `@{`, with its closing brace. `ref` is only for messages.
        """
        from pbranch.model.times import microseconds

        if not time.endswith("}"):
            raise NotFoundError(f"no ref {brief(ref)}: write a time as in main@{{2026-12-01}}")
        limit = microseconds(time[:-1], end=True)
        while commit.info.time > limit:
            if not commit.parents:
                raise NotFoundError(f"no ref {brief(ref)}: the history starts later")
            commit = self.commit(commit.parents[0])
        return commit

    def _id_of(self, name: str) -> bytes:
        """Return the commit id for a branch, a tag, a remote's branch or an id's prefix."""
        if name in self.branches:
            return self.branches[name].head
        if name in self.tags:
            return self.tags[name]
        if tracked := self.records.get(TRACKING + name):
            return tracked.commits[0]
        prefix = name.lower()
        if len(prefix) >= MIN_PREFIX and not prefix.strip("0123456789abcdef"):
            found = {id for id in self.commits if id.hex().startswith(prefix)}
            found.update(self.archive.matching(prefix) if self.archive else ())
            if len(found) > 1:
                raise InputError(f"several commits start with {name}: give more of the id")
            if found:
                return self.kept(found.pop())
        if name == "HEAD" or "^" in name or ".." in name:
            raise NotFoundError(
                f"no ref {brief(name)}: a ref is a branch, tag or id, such as main~1"
            )
        known = [*self.branches, *self.tags, *self.records_under(TRACKING)]
        raise not_found("branch, tag or commit", name, known)

    def kept(self, id: bytes) -> bytes:
        """Protect a commit from garbage collection while the archive is in use. Return its id.

        The lease on the checkpoint covers only what the checkpoint leads to, and a commit that was
        named by its id may not be among that.
        """
        if self.archive is not None and id not in self.commits:
            self.archive.keep(id)
        return id

    def with_branch(self, name: str, branch: BranchValue | None) -> "State":
        """Set a branch, or delete it if `branch` is None."""
        branches = self.branches.remove(name) if branch is None else self.branches.set(name, branch)
        return State(branches, self.tags, self.commits, self.sequences, self.records, self.archive)

    def with_rows(
        self, name: str, branch: BranchValue, table: TableValue, insert_tag: int = 0
    ) -> "State":
        """Replace one table of a branch by another of the same definition."""
        snapshot = branch.snapshot.with_rows(table)
        state = self.with_branch(
            name, BranchValue(branch.head, snapshot, branch.authors, insert_tag)
        )
        return state.with_sequence(table) if table.sequence else state

    def with_tag(self, name: str, id: bytes | None) -> "State":
        """Set a tag, or delete it if `id` is None."""
        return replace(self, tags=self.tags.remove(name) if id is None else self.tags.set(name, id))

    def with_record(self, name: str, record: Record | None) -> "State":
        """Set a named record, or delete it if `record` is None."""
        records = self.records.discard(name) if record is None else self.records.set(name, record)
        return replace(self, records=records)

    def roots(self) -> list[bytes]:
        """Return the ids of the commits that branches, tags and named records refer to.

        Garbage collection keeps these commits and their ancestors.
        """
        recorded = (id for record in self.records.values() for id in record.commits)
        return [*(branch.head for branch in self.branches.values()), *self.tags.values(), *recorded]

    def with_commit(self, branch: str, commit: CommitValue, insert_tag: int = 0) -> "State":
        """Add a commit, and make it the branch's head, with nothing uncommitted."""
        head = BranchValue(commit.id, commit.snapshot, (), insert_tag)
        return self.with_branch(branch, head).with_loose(commit)

    def with_loose(self, commit: CommitValue) -> "State":
        """Add a commit without moving any branch to it."""
        return replace(self, commits=self.commits.set(commit.id, commit))

    def with_sequence(self, table: TableValue) -> "State":
        """Raise the database's highest generated key for a table to the table's `sequence`."""
        if table.sequence <= self.sequences.get(table.schema.id, 0):
            return self
        return replace(self, sequences=self.sequences.set(table.schema.id, table.sequence))

    def last_key(self, table: TableValue) -> int:
        """Return the highest key that any branch has generated in this table."""
        return max(table.sequence, self.sequences.get(table.schema.id, 0))

    def identified(self, schema: Schema, taken: Container[int]) -> Schema:
        """Return a new table's schema with the identity of a table of that name on another branch.

        A table that two branches each create then draws its keys from one sequence. Table ids in
        `taken` are passed over, and if no table fits, the schema is returned unchanged.
        O(branches).
        """
        for branch in self.branches.values():
            table = branch.snapshot.tables.get(schema.folded)
            if table is not None and table.schema.id != schema.id and table.schema.id not in taken:
                return schema.identified_as(table.schema)
        return schema
