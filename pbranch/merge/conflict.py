"""Conflicts, and the resolver that settles or records them."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Literal, TypeAlias

from msgspec import Struct

from pbranch.errors import InputError, brief
from pbranch.rowmap.cells import Cell, Key, key_order

Side: TypeAlias = Literal["ours", "theirs"]
SIDES: tuple[Side, Side] = ("ours", "theirs")
BASE, OURS, THEIRS = range(3)  # the index of each side in any sequence of all three
RENUMBER_ADVICE = " (--renumber keeps both)"


class Renumbered(Struct, frozen=True):
    """A row whose integer key after a merge differs from the key that it had on one side.

    A merge renumbers a row when a different row has the same key, or to follow a renumbering that
    an earlier merge made. Declared foreign keys follow the row. Any copy of the old key elsewhere,
    such as in JSON or outside the database, is yours to update.

    Attributes:
        table: The name of the row's table on that side.
        side: The side on which the row had the `old` key: `"ours"` for the destination of the
            merge, or `"theirs"` for its source.
        old: The row's key on that side. In a table without a primary key, this is the row number.
        new: The row's key in the result of the merge.
    """

    table: str
    side: Side
    old: int
    new: int


class ConflictValue(Struct, frozen=True):
    """A place where a merge cannot take the changes of both sides.

    *Ours* is the destination of the merge, *theirs* is its source, and the *base* is the snapshot
    that both are compared with. Each row is a dict from column name to value, without the key
    columns. A conflict of kind `"schema"` has no key and no rows. `str(conflict)` gives the table,
    the key and the reason in one line.

    Attributes:
        kind: `"row"` if the sides changed, added or deleted a row in ways that do not combine.
            `"schema"` if their definitions do not combine. `"constraint"` if the result would break
            a UNIQUE, CHECK, NOT NULL or foreign key constraint.
        table: The name of the table. For a schema conflict that belongs to no table, such as one
            over a view, this is the name of that object.
        key: The row's primary key, which is a tuple if it has several columns. In a table without a
            primary key, this is the row number. It is None for a schema conflict.
        columns: The names of the columns in conflict, which may be none. If one side deleted the
            row, these are the columns that the other side changed.
        reason: What went wrong, in words for a person to read.
        base: The row in the base, or None if the base has no such row.
        ours: The row on our side, or None if we have no such row.
        theirs: The row on their side, or None if they have no such row.
        related: The other rows involved, each as `(table, key)`. Examples are the row that has the
            same UNIQUE value, and the missing parent of a foreign key.
        related_rows: A dict for each item of `related`, which maps `"base"`, `"ours"` and
            `"theirs"` to that row on each side, or to None.
        needs: The NOT NULL columns for which neither side has a value. Taking a side does not
            settle such a conflict: a `resolve` function must return values for these columns.
    """

    kind: Literal["row", "schema", "constraint"]
    table: str
    key: Key
    columns: tuple[str, ...]
    reason: str
    base: dict[str, Cell] | None = None
    ours: dict[str, Cell] | None = None
    theirs: dict[str, Cell] | None = None
    related: tuple[tuple[str, Key], ...] = ()
    related_rows: tuple[dict[str, dict[str, Cell] | None], ...] = ()
    needs: tuple[str, ...] = ()

    def __str__(self) -> str:
        row = "" if self.key is None else f":{brief(self.key)}"
        return f"{self.table}{row}: {self.reason}"


def headline(conflicts: Sequence[ConflictValue]) -> str:
    """Describe the first conflict in one line, with a count of the others."""
    more = len(conflicts) - 1
    return f"conflict in {conflicts[0]}" + (f" (and {more} more)" if more else "")


class MergeStopped(Exception):
    """Raised to end a merge that has conflicts. The library turns it into `MergeConflict`."""

    def __init__(self, conflicts: list[ConflictValue]) -> None:
        super().__init__(conflicts)
        self.conflicts = conflicts

    def __str__(self) -> str:
        return headline(self.conflicts)


Answer: TypeAlias = Side | Mapping[str, object] | None
"""How to settle a conflict: take a side, use these values by column, or delete the row."""
Resolve: TypeAlias = Side | Callable[[ConflictValue], Answer] | None
"""The `resolve` option: a side for all conflicts, a function of each, or None to settle none."""


def in_order(conflicts: Iterable[ConflictValue]) -> list[ConflictValue]:
    """Sort conflicts by table, and then by key."""
    return sorted(conflicts, key=lambda found: (found.table, key_order(found.key)))


class Disputed:
    """A cell of a combined base on which the real bases disagree.

    It equals no other cell, so the two sides merge there only if they agree with each other.
    `older` is the value that the cell had before the bases changed it.
    """

    __slots__ = ("older",)

    def __init__(self, older: object) -> None:
        self.older: Cell = older.older if isinstance(older, Disputed) else older  # type: ignore[assignment]


class ConflictResolver:
    """Asks the caller's `resolve` about each conflict, or else records it as open.

    After an open conflict the merge goes on with our side, so that it finds all conflicts.

    Attributes:
        combining: Whether this merge combines several bases into one. Nothing may be guessed then,
            so conflicts are marked as disputed instead.
        open: The conflicts that nothing has settled.
        disputed: The parts of the schema on which the bases of this merge disagree.
        newly_disputed: While `combining`, the parts of the schema that were found in conflict.
        translate: Replaces the merge's temporary row numbers in a conflict with those that the user
            knows.
    """

    def __init__(self, resolve: Resolve = None, *, combining: bool = False) -> None:
        if not (resolve is None or callable(resolve) or resolve in SIDES):
            raise InputError(
                f'resolve must be "ours", "theirs" or a function: not {brief(resolve)}'
            )
        self._resolve = resolve
        self.combining = combining
        self.open: list[ConflictValue] = []
        self.disputed: set[Hashable] = set()
        self.newly_disputed: set[Hashable] = set()
        self.translate: Callable[[ConflictValue], ConflictValue] = lambda conflict: conflict

    @property
    def resolves(self) -> bool:
        """Did the caller give a `resolve`?"""
        return self._resolve is not None

    def answer(self, conflict: ConflictValue) -> Answer:
        """Return the answer to a conflict. Without a `resolve`, record it and answer "ours"."""
        if self._resolve is None:
            self.open.append(conflict)
            return "ours"
        answer = (
            self._resolve(self.translate(conflict)) if callable(self._resolve) else self._resolve
        )
        if not (answer is None or isinstance(answer, Mapping) or answer in SIDES):
            raise InputError(
                f'resolve must return "ours", "theirs", a row or None, not {brief(answer)}'
            )
        return answer

    def unsettled(self, *more: ConflictValue) -> list[ConflictValue]:
        """Return the open conflicts under the keys that the user knows, and any `more`, sorted."""
        return in_order([*map(self.translate, self.open), *more])

    def stuck(self, table: str, cause: object) -> MergeStopped:
        """Return the exception to raise when the schemas do not combine, whatever the answers."""
        reason = f"the two schemas do not combine ({cause}): change one of them first"
        return MergeStopped(self.unsettled(ConflictValue("schema", table, None, (), reason)))

    def side(self, conflict: ConflictValue) -> Side:
        """Return the answer to a schema conflict, which must be "ours" or "theirs"."""
        answer = self.answer(conflict)
        if not isinstance(answer, str):
            raise InputError(f'resolve must return "ours" or "theirs" for {conflict}')
        return answer
