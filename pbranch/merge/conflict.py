"""Conflicts, and the resolver that settles or records them."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Literal, TypeAlias

from msgspec import Struct

from pbranch.errors import InputError, brief
from pbranch.rowmap.cells import Cell, Key, key_order

Side: TypeAlias = Literal["ours", "theirs"]
SIDES: tuple[Side, Side] = ("ours", "theirs")
BASE, OURS, THEIRS = range(3)
RENUMBER_ADVICE = " (--renumber keeps both)"


class Renumbered(Struct, frozen=True):
    """A row that has another key after a merge than it had on one side."""

    table: str
    side: Side
    old: int
    new: int


class ConflictValue(Struct, frozen=True):
    """Something that a merge cannot decide. Ours is the destination.

    Rows are dicts of the non-key columns, or None where that side has no such row. A conflict of
    kind "schema" has no key and no rows.
    """

    kind: Literal["row", "schema", "constraint"]
    table: str
    key: Key
    columns: tuple[str, ...]
    reason: str
    base: dict[str, Cell] | None = None
    ours: dict[str, Cell] | None = None
    theirs: dict[str, Cell] | None = None
    related: tuple[tuple[str, Key], ...] = ()  # a constraint's other rows, by table and key
    related_rows: tuple[dict[str, dict[str, Cell] | None], ...] = ()  # each of those, by side
    needs: tuple[str, ...] = ()  # NOT NULL columns for which neither side has a value

    def __str__(self) -> str:
        row = "" if self.key is None else f":{brief(self.key)}"
        return f"{self.table}{row}: {self.reason}"


def headline(conflicts: Sequence[ConflictValue]) -> str:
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
Resolve: TypeAlias = Side | Callable[[ConflictValue], Answer] | None


def in_order(conflicts: Iterable[ConflictValue]) -> list[ConflictValue]:
    return sorted(conflicts, key=lambda found: (found.table, key_order(found.key)))


class Disputed:
    """A cell of a combined base on which the real bases disagree.

    It equals nothing, so the two sides merge there only if they agree with each other.
    """

    __slots__ = ("older",)

    def __init__(self, older: object) -> None:
        self.older: Cell = older.older if isinstance(older, Disputed) else older  # type: ignore[assignment]


class ConflictResolver:
    """Asks the caller's `resolve` about each conflict, or records it as `open`.

    A merge goes on with our side after an open conflict, so that it finds them all.
    """

    def __init__(self, resolve: Resolve = None, *, combining: bool = False) -> None:
        if not (resolve is None or callable(resolve) or resolve in SIDES):
            raise InputError(
                f'resolve must be "ours", "theirs" or a function: not {brief(resolve)}'
            )
        self._resolve = resolve
        self.combining = combining  # merging several bases into one, where nothing may be guessed
        self.open: list[ConflictValue] = []
        self.disputed: set[Hashable] = set()  # parts of the schema on which the bases disagree
        self.newly_disputed: set[Hashable] = set()

        # Turns a conflict among the numbers that the merge works with into one that users know.
        self.translate: Callable[[ConflictValue], ConflictValue] = lambda conflict: conflict

    @property
    def resolves(self) -> bool:
        return self._resolve is not None

    def answer(self, conflict: ConflictValue) -> Answer:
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
        """The open conflicts, in order and as users know them."""
        return in_order([*map(self.translate, self.open), *more])

    def stuck(self, table: str, cause: object) -> MergeStopped:
        """The end of a merge that no answer can save."""
        reason = f"the two schemas do not combine ({cause}): change one of them first"
        return MergeStopped(self.unsettled(ConflictValue("schema", table, None, (), reason)))

    def side(self, conflict: ConflictValue) -> Side:
        answer = self.answer(conflict)
        if not isinstance(answer, str):
            raise InputError(f'resolve must return "ours" or "theirs" for {conflict}')
        return answer
