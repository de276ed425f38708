"""A state on its way to being stored, with the effects that lead to it."""

from typing import TypeAlias

from pbranch.storage import journal
from pbranch.storage.journal import Effect
from pbranch.values import rowdiff
from pbranch.values.cells import Key, Row
from pbranch.values.commit import CommitValue, new_commit
from pbranch.values.snapshot import SnapshotValue
from pbranch.values.state import BranchValue, State
from pbranch.values.table import TableValue

Mark: TypeAlias = tuple[State, int, int]


class Draft:
    """Every change is made through one of these methods.

    `weight` starts at the journal's. Once it passes the bound, the draft will be stored as a
    checkpoint and effects are no longer kept. A database in memory starts there.
    """

    __slots__ = ("effects", "removed", "state", "weight")

    def __init__(self, state: State, weight: int) -> None:
        self.state = state
        self.weight = weight
        self.removed = 0  # roughly how many rows went, as a hint that there is garbage
        self.effects: list[Effect] = []

    def mark(self) -> Mark:
        """O(1): with immutable state, a savepoint is a pointer."""
        return self.state, self.weight, len(self.effects)

    def restore(self, mark: Mark) -> None:
        self.state, self.weight, count = mark
        del self.effects[count:]

    def _record(self, effect: Effect, weight: int) -> None:
        self.weight += weight
        if self.weight <= journal.MAX_WEIGHT:
            self.effects.append(effect)

    def apply(self, effect: Effect) -> None:
        self.state = effect.apply(self.state)
        self._record(effect, journal.POINTER_WEIGHT)

    def edit(self, branch: str, table: TableValue, edits: dict[Key, Row | None]) -> None:
        """Put and remove rows in a branch's current table."""
        edited = table.edited(edits)
        if edited is not table:
            self.state = self.state.with_rows(branch, edited)
            self.removed += table.rows.size - edited.rows.size
            effect = journal.Rows(branch, table.schema.folded, edits, edited.sequence)
            self._record(effect, len(edits))

    def replace(self, branch: str, snapshot: SnapshotValue) -> None:
        """Make any snapshot a branch's current one. O(changes), to list them for the journal."""
        old = self.state.branch(branch)
        if snapshot is old.snapshot:
            return
        if snapshot.catalog != old.snapshot.catalog:
            self.weight = journal.MAX_WEIGHT + 1  # the journal holds no definitions
        self.removed += sum(table.rows.size for table in old.snapshot.in_order())
        state = self.state.with_branch(branch, BranchValue(old.head, snapshot))
        for table in snapshot.in_order():
            state = state.with_sequence(table)
            self.removed -= table.rows.size
            if self.weight <= journal.MAX_WEIGHT:
                before = old.snapshot.tables[table.schema.folded]
                if abs(table.rows.size - before.rows.size) > journal.MAX_WEIGHT:
                    self.weight = journal.MAX_WEIGHT + 1
                elif before is not table:
                    edits = rowdiff.edits(before.rows, table.rows, journal.MAX_WEIGHT)
                    effect = journal.Rows(branch, table.schema.folded, edits, table.sequence)
                    self._record(effect, len(edits) or 1)
        self.state = state

    def commit(self, branch: str, message: str, author: str, *merged: CommitValue) -> CommitValue:
        current = self.state.branch(branch)
        parents = [self.state.commit(current.head), *merged]
        commit = new_commit(parents, current.snapshot, message, author)
        self.state = self.state.with_commit(branch, commit)
        effect = journal.Committed(branch, commit.id, commit.parents, commit.info)
        self._record(effect, journal.POINTER_WEIGHT)
        return commit

    def settle(self, ref: str, message: str, author: str) -> CommitValue:
        """Return a commit of what a ref shows, making one if it is a branch with changes."""
        found = self.state.resolve(ref)
        head = self.state.commit(found.head)
        return head if head.snapshot.shares(found.snapshot) else self.commit(ref, message, author)
