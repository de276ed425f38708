"""What a merge gives back: its result, or its conflicts."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import TYPE_CHECKING, Literal, TypeAlias

from msgspec.structs import astuple

from pbranch.errors import Error
from pbranch.library.diff import Diff, diff_of
from pbranch.library.results import public_commit
from pbranch.merge.conflict import Answer, ConflictValue, MergeStopped, Side, headline
from pbranch.model.snapshot import SnapshotValue

if TYPE_CHECKING:
    from pbranch.operations.merge import MergeOptions, MergeOutcome

By: TypeAlias = Literal["cell", "row"]


class Conflict(ConflictValue, frozen=True):
    """A place where a merge cannot take the changes of both sides.

    A row is a dict of the columns outside the key, or None where that side has no such row. A
    conflict of the kind "schema" has no key and no rows.

    Attributes:
        kind: "row" if both sides changed a row, "schema" if their definitions clash, or
            "constraint" if the merged rows would break a constraint.
        table: The name of the table, or of the view, index or trigger.
        key: The row's key.
        columns: The columns that clash.
        reason: What is wrong, in words.
        base: The row in the merge's base, before either side changed it.
        ours: The row in the destination.
        theirs: The row in the source.
        related: The other rows that are involved, each as its table and key.
        related_rows: For each of `related`, a dict of that row under "base", "ours" and "theirs".
        needs: NOT NULL columns for which neither side has a value. `resolve` must return values for
            them.
    """

    def __repr__(self) -> str:
        from pbranch.render import reprs

        return reprs.of_conflict(self)

    def _repr_html_(self) -> str | None:
        return Conflicts([self])._repr_html_()


Resolve: TypeAlias = Side | Callable[[Conflict], Answer] | None


class Conflicts(list[Conflict]):
    """A list of conflicts whose repr shows only the first few."""

    def __repr__(self) -> str:
        from pbranch.render import reprs

        return reprs.of_conflicts(self)

    def _repr_html_(self) -> str | None:
        from pbranch.render.html import notebook

        return notebook.of_conflicts(self) if self else None


class MergeConflict(Error):
    """Raised when a merge has conflicts that were not settled. The merge has changed nothing.

    Attributes:
        conflicts: Every `Conflict`, in order of table and then key.
    """

    __module__ = "pbranch"  # so that tracebacks show the public name

    def __init__(self, conflicts: list[Conflict]) -> None:
        super().__init__(conflicts)
        self.conflicts = conflicts

    def __str__(self) -> str:
        return headline(self.conflicts)


class MergeResult:
    """What a merge, pull, revert or cherry-pick did, or in a dry run would do.

    Attributes:
        commit: The branch's new `Commit`. It is None in a dry run, and if there was nothing to
            merge.
        conflicts: In a dry run, every `Conflict`. Otherwise it is empty.
        renumbered: A `Renumbered` for each row that got another key.
    """

    def __init__(self, outcome: "MergeOutcome") -> None:
        self._outcome = outcome
        self.commit = public_commit(outcome.commit) if outcome.commit else None
        self.conflicts: list[Conflict] = _public(outcome.conflicts) if outcome.conflicts else []
        self.renumbered = list(outcome.renumbered)

    @cached_property
    def diff(self) -> Diff:
        """What the merge changed in the destination. A dry run leaves out the rows in conflict."""
        return diff_of(self._outcome.before.snapshot, self._outcome.after)

    def __repr__(self) -> str:
        return f"<MergeResult commit={self.commit and self.commit.id} conflicts={self.conflicts}>"


class SyncResult(MergeResult):
    """What `Database.sync` did: a `MergeResult` for the branch, and the changes to the file.

    Attributes:
        branch: The name of the branch that the file is tied to.
    """

    def __init__(
        self, outcome: "MergeOutcome", branch: str, file: tuple[SnapshotValue, SnapshotValue]
    ) -> None:
        super().__init__(outcome)
        self.branch = branch
        self._file = file

    @cached_property
    def file_diff(self) -> Diff:
        """The changes that the sync made to the plain file, or in a dry run would make."""
        return diff_of(*self._file)


def _public(conflicts: Iterable[ConflictValue]) -> Conflicts:
    return Conflicts(Conflict(*astuple(conflict)) for conflict in conflicts)


@contextmanager
def public_merge_options(
    by: By, resolve: Resolve, dry_run: bool, message: str | None, renumber: bool = False
) -> Iterator["MergeOptions"]:
    """Give the options for an operation that merges, and make its conflicts public ones."""
    from pbranch.operations.merge import MergeOptions

    def ask(conflict: ConflictValue) -> Answer:
        assert callable(resolve)
        try:
            return resolve(Conflict(*astuple(conflict)))
        except MergeConflict as error:  # the function's way to give up
            raise MergeStopped(list(error.conflicts)) from None

    try:
        yield MergeOptions(by, ask if callable(resolve) else resolve, dry_run, message, renumber)
    except MergeStopped as stopped:
        raise MergeConflict(_public(stopped.conflicts)) from None
