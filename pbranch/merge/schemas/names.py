"""The first step of merging schemas: which tables and columns remain, and under what names."""

from collections.abc import Callable, Hashable, Sequence
from typing import Generic, NamedTuple

from pbranch.identity.counterparts import counterparts
from pbranch.merge.conflict import OURS, THEIRS, ConflictResolver, ConflictValue, Side
from pbranch.model.table import TableValue
from pbranch.schema.definitions import Column, Named, Schema
from pbranch.schema.sqltext import fold

PLACE = {"ours": OURS, "theirs": THEIRS}


class Trio(Generic[Named]):
    """One table or column, as the base, our side and their side have it.

    Attributes:
        sides: The three versions, with None where a side has none.
        newest: Our version, or else theirs, or else the base's.
        name: The name in the result, once that is decided. None if the table or column is dropped.
    """

    def __init__(self, base: Named | None, ours: Named | None, theirs: Named | None) -> None:
        self.base: Named | None = base
        self.ours: Named | None = ours
        self.theirs: Named | None = theirs
        self.sides: tuple[Named | None, ...] = (base, ours, theirs)
        newest = ours or theirs or base
        assert newest is not None
        self.newest: Named = newest
        self.name: str | None = None

    def subjects(self, aspect: str) -> list[Hashable]:
        """Return the labels for one aspect of this item, such as its "name" or its "existence".

        A merge may have several bases, which are first combined into one. If they disagree on that
        aspect, `Base.disputed` has these labels.
        """
        return [(aspect, item.id) for item in self.sides if item]

    def on(self, side: Side) -> Named | None:
        return self.ours if side == "ours" else self.theirs


class TablePlan(NamedTuple):
    """A table that remains in the result, with its three versions and its columns.

    A side whose rows take no part in the merge has None among the `tables`.
    """

    trio: Trio[Schema]
    tables: Sequence[TableValue | None]
    columns: list[Trio[Column]]


def trios(
    base: Sequence[Named], ours: Sequence[Named], theirs: Sequence[Named]
) -> list[Trio[Named]]:
    """Match up the tables or columns of the three sides.

    Ours come first, in our order, then those that they have and we lack, then those that only the
    base has.
    """
    in_ours, in_theirs = counterparts(base, ours), counterparts(base, theirs)
    our_bases = {in_ours[item.id].id: item for item in base if item.id in in_ours}
    their_bases = {in_theirs[item.id].id: item for item in base if item.id in in_theirs}
    both_added = counterparts(
        [item for item in ours if item.id not in our_bases],
        [item for item in theirs if item.id not in their_bases],
    )
    found = []
    for item in ours:
        old = our_bases.get(item.id)
        found.append(Trio(old, item, in_theirs.get(old.id) if old else both_added.get(item.id)))
    placed = {trio.theirs.id for trio in found if trio.theirs}
    found += [Trio(their_bases.get(t.id), None, t) for t in theirs if t.id not in placed]
    return found + [Trio(b, None, None) for b in base if b.id not in in_ours | in_theirs]


class Chooser:
    """Makes the three-way choices for one table or other object, and asks about the conflicts.

    The `subjects` of a choice are labels for what is being chosen. See `Trio.subjects`.
    """

    def __init__(self, resolver: ConflictResolver, table: str) -> None:
        self._resolver = resolver
        self._table = table

    def ask(self, subjects: Sequence[Hashable], reason: str, columns: tuple[str, ...]) -> Side:
        """Report a schema conflict to the resolver, and return the side to take.

        While bases are being combined, this marks the subjects as disputed and takes our side.
        """
        if self._resolver.combining:
            self._resolver.newly_disputed.update(subjects)
            return "ours"
        return self._resolver.side(ConflictValue("schema", self._table, None, columns, reason))

    def disputed(self, subjects: Sequence[Hashable]) -> bool:
        """Do the bases of this merge disagree on any of these subjects?"""
        return not self._resolver.disputed.isdisjoint(subjects)

    def pick(
        self,
        subjects: Sequence[Hashable],
        base: object,
        ours: object,
        theirs: object,
        reason: str,
        columns: tuple[str, ...] = (),
    ) -> Side:
        """Return the side whose value to take: the one that changed it, or else the resolver's."""
        if ours == theirs:
            return "ours"
        if base in (ours, theirs) and not self.disputed(subjects):
            return "ours" if base == theirs else "theirs"
        return self.ask(subjects, reason, columns)

    def name(
        self, trio: Trio[Named], kind: str, changed_by: Callable[[Trio[Named], Side], bool]
    ) -> None:
        """Decide whether a table or column remains and under what name, and set `trio.name`.

        `changed_by` tells whether a side changed the item or began to use it. If so, it is a
        conflict for the other side to have dropped it.
        """
        columns = (trio.newest.name,) if kind == "column" else ()
        what = f"{kind} {trio.newest.name!r}"
        if trio.ours and trio.theirs:
            old, mine, other = (item.name if item else None for item in trio.sides)
            reason = f"the two sides call {what} {trio.ours.name!r} and {trio.theirs.name!r}"
            if trio.base is None and fold(trio.ours.name) == fold(trio.theirs.name):
                side: Side = "ours"
            else:
                side = self.pick(trio.subjects("name"), old, mine, other, reason, columns)
            trio.name = trio.ours.name if side == "ours" else trio.theirs.name
        elif trio.ours or trio.theirs:
            keeper: Side = "ours" if trio.ours else "theirs"
            subjects = trio.subjects("existence")
            if self.disputed(subjects) or (trio.base and changed_by(trio, keeper)):
                dropper, changer = ("they", "we") if trio.ours else ("we", "they")
                reason = f"{dropper} dropped {what}, which {changer} changed or began to use"
                # A combined base keeps it, so that its rows can still be told from edits.
                remains = self.ask(subjects, reason, columns) == keeper or self._resolver.combining
            else:
                remains = trio.base is None
            trio.name = trio.newest.name if remains else None


def separate(
    found: Sequence[Trio[Named]], kind: str, chooser: Callable[[Trio[Named]], Chooser]
) -> None:
    """Settle each case in which two tables or columns ended up with the same name.

    The resolver chooses a side, and both items take the names that they have there. An item that
    the chosen side lacks is dropped.
    """
    decided: Side | None = None
    while True:
        holders: dict[str, Trio[Named]] = {}
        for trio in found:
            if trio.name is not None and holders.setdefault(fold(trio.name), trio) is not trio:
                break
        else:
            return
        assert trio.name is not None
        rivals = (holders[fold(trio.name)], trio)
        # Ask only once: different answers for the clashes that follow from this one could undo each
        # other for ever.
        decided = decided or chooser(trio).ask(
            [subject for rival in rivals for subject in rival.subjects("name")],
            f"the two sides gave the name {trio.name!r} to different {kind}s",
            (trio.name,) if kind == "column" else (),
        )
        for rival in rivals:
            item = rival.on(decided)
            rival.name = item.name if item else None
