"""The draft: the state that an open transaction is building, with the effects that lead to it."""

from collections.abc import Collection
from itertools import zip_longest
from typing import TypeAlias

from pbranch.model.commit import CommitValue, new_commit
from pbranch.model.origins import Origins, named, new_tag
from pbranch.model.snapshot import SnapshotValue
from pbranch.model.state import BranchValue, State
from pbranch.model.table import TableValue
from pbranch.rowmap import rowdiff
from pbranch.rowmap.cells import Key, Row
from pbranch.storage import journal
from pbranch.storage.journal import Effect

Mark: TypeAlias = tuple[State, int, int, int, int]
"""A savepoint in a draft: its state, its weight, and its numbers of effects, labels and renames."""


class Draft:
    """A state under construction. Every change is made through one of these methods.

    Each method advances `state` and lists the matching effect. Replaying `effects` on `start` gives
    `state`, which is what lets a draft be stored as a journal record.

    `weight` starts at the journal's weight. Once it passes `journal.MAX_WEIGHT`, the draft will be
    stored as a checkpoint, and effects are no longer listed. The drafts of a database in memory
    start above that bound.
    """

    __slots__ = (
        *("author", "effects", "labels", "refs", "removed"),
        *("renamed", "start", "state", "weight"),
    )

    def __init__(self, state: State, weight: int, author: str) -> None:
        self.start = self.state = state
        self.author = author
        self.labels: list[str] = []  # for the undo log: a draft with any label is an operation
        self.refs: set[str] = set()  # the branches and tags that may have changed
        self.renamed: tuple[tuple[str, str], ...] = ()  # branches, by old and new name
        self.weight = weight
        self.removed = 0  # roughly how many rows were removed, as a hint that there is garbage
        self.effects: list[Effect] = []

    def mark(self) -> Mark:
        """Return a savepoint for `restore`.

        O(1): with immutable state, a savepoint is a pointer.
        """
        return self.state, self.weight, len(self.effects), len(self.labels), len(self.renamed)

    def restore(self, mark: Mark) -> None:
        """Undo every change since the mark was taken."""
        self.state, self.weight, effects, labels, renamed = mark
        self.renamed = self.renamed[:renamed]
        del self.effects[effects:], self.labels[labels:]

    def _record(self, effect: Effect, weight: int) -> None:
        """Add an effect's weight, and list the effect if the draft still fits in the journal."""
        self.weight += weight
        if self.weight <= journal.MAX_WEIGHT:
            self.effects.append(effect)

    def apply(self, effect: Effect) -> None:
        """Apply and list an effect that changes no rows, such as setting a named record."""
        self.state = effect.apply(self.state)
        self._record(effect, journal.POINTER_WEIGHT)

    def move(
        self, effect: journal.BranchSet | journal.BranchRenamed | journal.TagSet, label: str
    ) -> None:
        """Create, move, rename or remove a ref, with a label for the undo log."""
        self.labels.append(label)
        if isinstance(effect, journal.BranchRenamed):
            self.refs.update((effect.old, effect.new))
            self.renamed += ((effect.old, effect.new),)
        else:
            self.refs.add(effect.tag if isinstance(effect, journal.TagSet) else effect.branch)
        self.apply(effect)

    def stash(self, branch: str, message: str, *, at_start: bool = False) -> bytes:
        """Keep a branch's current snapshot in a loose commit, and return that commit's id.

        With `at_start`, keep the snapshot that the branch had when the draft began.
        """
        state = self.start if at_start else self.state
        found = state.branch(branch)
        commit = new_commit(
            [state.commit(found.head)], found.snapshot, message, self._credit(found)
        )
        self.state = self.state.with_loose(commit)
        self._record(journal.Stashed(branch, commit.id, commit.info), journal.POINTER_WEIGHT)
        if at_start and self.weight <= journal.MAX_WEIGHT:
            self.effects.insert(0, self.effects.pop())  # replay must see the branch as it was
        return commit.id

    def _credit(self, branch: BranchValue) -> str:
        """Return the author for a commit of a branch's uncommitted changes: whoever wrote them."""
        return ", ".join(branch.authors) or self.author

    def _sign(self, branch: str, at: BranchValue) -> None:
        """Note that a branch has changed, and add the draft's author to its uncommitted authors."""
        self.refs.add(branch)
        if self.author not in at.authors:
            self.apply(journal.AuthorAdded(branch, self.author))

    def edit(self, branch: str, table: TableValue, edits: dict[Key, Row | None]) -> None:
        """Put and remove rows in a branch's current table, under keys that the user chose.

        `table` must be that table as the draft has it now. New rows get their origins here.
        """
        edited = table.edited(edits)
        if edited is table:
            return
        at, grown = self.state.branches[branch], edited.rows.size - table.rows.size
        tag = at.insert_tag
        change: journal.OriginEdits | int | None = None
        if grown == 1 == len(edits) and (origins := table.origins.continued(edits, tag)):
            edited = TableValue(table.schema, edited.rows, edited.sequence, origins)
            (change,) = edits  # which is how the journal says that the latest span has grown
        elif (grown or len(edits) > 1) and table.schema.is_numbered:
            removes = grown < len(edits) and None in edits.values()
            if grown > 0 or (removes and -grown < len(edits)):
                tag = tag or new_tag()
                edited = edited.with_origins(self._origins(at, tag, table, edited, edits))
                change = journal.origin_edits(table.origins, edited.origins)
            tag = 0 if removes else tag
        self.state = self.state.with_rows(branch, at, edited, tag)
        self.removed -= grown
        effect = journal.Rows(branch, table.schema.folded, edits, edited.sequence, change)
        self._record(effect, effect.weight if type(change) is journal.OriginEdits else len(edits))
        self._sign(branch, at)

    def _origins(
        self, at: BranchValue, tag: int, old: TableValue, new: TableValue, keys: Collection[int]
    ) -> Origins:
        """Return a table's origins after the edits to `keys` that turned `old` into `new`."""
        if old.origins.recent and new.rows.size == old.rows.size + len(keys):  # the common case
            origins = old.origins.appended(min(keys), max(keys), named(tag))
            if origins is not None:
                return origins
        from pbranch.identity.inserts import Inserts

        return Inserts(self.state, at, tag).of_named_keys(old, new, keys)

    def insert_tag(self, branch: str) -> int:
        """Return the tag for the origins of the next rows to be inserted on a branch."""
        return self.state.branches[branch].insert_tag or new_tag()

    def replace(self, branch: str, snapshot: SnapshotValue, insert_tag: int = 0) -> None:
        """Set a branch's current snapshot. O(changes), to list them for the journal.

        The snapshot's rows must already have their origins. Later inserts may continue to use
        `insert_tag`.
        """
        old = self.state.branch(branch)
        if snapshot is old.snapshot:
            return
        if snapshot.catalog != old.snapshot.catalog:
            self.weight = journal.MAX_WEIGHT + 1  # the journal holds no definitions
        befores, afters = old.snapshot.in_order(), snapshot.in_order()
        removed = sum(t.rows.size for t in befores) - sum(t.rows.size for t in afters)
        # Rows that the last commit has do not become garbage.
        if removed <= 0 or not self.state.commit(old.head).snapshot.shares(old.snapshot):
            self.removed += removed
        replaced = BranchValue(old.head, snapshot, old.authors, insert_tag)
        state = self.state.with_branch(branch, replaced)
        for before, table in zip_longest(befores, afters):
            if table is not None and table is not before:
                state = state.with_sequence(table)
                if self.weight <= journal.MAX_WEIGHT:
                    self._record_difference(branch, before, table)
        self.state = state
        self._sign(branch, old)

    def _record_difference(self, branch: str, before: TableValue, table: TableValue) -> None:
        """List the effect that turns `before` into `table`. A large change forces a checkpoint."""
        rows = table.rows
        is_spilled = rows.name is not None and rows.source.is_spill
        if is_spilled or abs(rows.size - before.rows.size) > journal.MAX_WEIGHT:
            self.weight = journal.MAX_WEIGHT + 1
            return
        edits = rowdiff.edits(before.rows, rows, journal.MAX_WEIGHT)
        change = journal.origin_edits(before.origins, table.origins)
        effect = journal.Rows(branch, table.schema.folded, edits, table.sequence, change)
        self._record(effect, effect.weight)

    def commit(self, branch: str, message: str, author: str, *merged: CommitValue) -> CommitValue:
        """Commit a branch's current snapshot, with its head and any `merged` commits as parents.

        This adds no label. The caller labels the operation that the commit is a part of.
        """
        current = self.state.branch(branch)
        parents = [self.state.commit(current.head), *merged]
        commit = new_commit(parents, current.snapshot, message, author)
        self.state = self.state.with_commit(branch, commit, current.insert_tag)
        self.refs.add(branch)
        effect = journal.Committed(branch, commit.id, commit.parents, commit.info)
        self._record(effect, journal.POINTER_WEIGHT)
        return commit

    def commit_if_changed(self, ref: str, message: str) -> CommitValue:
        """Return the commit that a ref shows, first committing a branch's uncommitted changes.

        Such an automatic commit is credited to the authors of the changes.
        """
        found = self.state.resolve(ref)
        head = self.state.commit(found.head)
        if head.snapshot.shares(found.snapshot):
            return head
        return self.commit(ref, message, self._credit(found))
