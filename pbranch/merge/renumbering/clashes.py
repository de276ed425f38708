"""Conflicts between two different rows, ours and theirs, that want the same key.

Either both sides added a row under that key, or one side may have replaced a row that the other
side has changed or referred to. An answer that names a side keeps that side's row. An answer with
values makes one row of the two, and the answer None deletes both.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import cache, partial
from typing import NamedTuple

from pbranch.errors import InputError
from pbranch.identity.counterparts import counterparts
from pbranch.identity.pairing import PairedRow
from pbranch.merge.conflict import (
    BASE,
    OURS,
    RENUMBER_ADVICE,
    THEIRS,
    ConflictResolver,
    ConflictValue,
)
from pbranch.merge.policy import Policy
from pbranch.merge.renumbering.equal_rows import RowComparer
from pbranch.merge.renumbering.tables import NumberedTable, is_doubtful
from pbranch.merge.renumbering.translation import shown
from pbranch.model.table import lookup_key
from pbranch.rowmap.cells import same_cell
from pbranch.schema.sqltext import fold

BOTH_ADDED = "both sides added the row"
EACH_KEPT_ONE = "each side has under this key a row that the other deleted"
IN_DOUBT = {
    OURS: "we may have replaced the row with another, and they changed or used the old one",
    THEIRS: "they may have replaced the row with another, and we changed or used the old one",
}


class Clash(NamedTuple):
    """Our row and their row, of which only one can have the `number`."""

    table: NumberedTable
    number: int
    ours: PairedRow
    theirs: PairedRow
    reason: str

    def may_be_one_row(self) -> bool:
        """Could the two rows be versions of one row?

        They could if they have the same text in some column, or have no text to compare.
        """
        ours, theirs = shown(self.table, self.ours, OURS), shown(self.table, self.theirs, THEIRS)
        texts = [(cell, (theirs or {})[name]) for name, cell in (ours or {}).items()]
        texts = [(a, b) for a, b in texts if a and b and type(a) is type(b) is str]
        return not texts or any(a == b for a, b in texts)

    def only_theirs(self) -> dict[str, object]:
        """Return their row's cells in the columns that they added and we lack."""
        cells = shown(self.table, self.theirs, THEIRS) or {}
        new = counterparts(
            self.table.tables[THEIRS].schema.columns, self.table.tables[BASE].schema.columns
        )
        added = {c.name for c in self.table.tables[THEIRS].schema.columns if c.id not in new}
        return {
            n: cell for n, cell in cells.items() if n in added and n not in self.table.schema.places
        }

    def conflict(self, advises: bool) -> ConflictValue:
        """Describe the clash as a conflict. With `advises`, its reason mentions `--renumber`."""
        older = next((row for row in (self.ours, self.theirs) if BASE in row.numbers), None)
        base = shown(self.table, older, BASE) if self.reason != BOTH_ADDED else None
        ours, theirs = shown(self.table, self.ours, OURS), shown(self.table, self.theirs, THEIRS)
        assert ours is not None and theirs is not None
        own, other = (table.schema.value_columns for table in self.table.tables[OURS:])
        common = counterparts(own, other)
        columns = tuple(
            c.name for c in own if c.id in common and not same_cell(ours[c.name], theirs[c.name])
        )
        reason = self.reason + RENUMBER_ADVICE * advises
        name = self.table.schema.name
        key = lookup_key(self.table.schema, self.number)
        return ConflictValue("row", name, key, columns, reason, base, ours, theirs)


def _chosen_values(conflict: ConflictValue, answer: Mapping[str, object]) -> dict[str, object]:
    """Return an answer's values for the columns in conflict. It must have all of them."""
    clashing = set(map(fold, conflict.columns))
    values = {name: value for name, value in answer.items() if fold(str(name)) in clashing}
    if len(values) < len(clashing):
        raise InputError(f"resolve must give a value for each of {conflict.columns} in {conflict}")
    return values


def _keeps_both(table: NumberedTable, policy: Policy) -> bool:
    """May two different rows under one number both stay, with one of them renumbered?"""
    return not table.schema.key or (policy.renumber and table.schema.is_numbered)


def doubted_rows(table: NumberedTable, contents: RowComparer, policy: Policy) -> Iterator[Clash]:
    """Split each contested row in doubt into our row and theirs, and yield the clashes.

    A row is contested if one side may have replaced it, while the other side changed the old row or
    one of its descendants. This changes the table's pairing.
    """
    referred = cache(partial(contents.newly_referred_to, table))

    def is_contested(row: PairedRow, side: int, other: int) -> bool:
        if policy.by_key and row.spans[side].is_named:
            return False
        if BASE not in row.numbers:
            return is_doubtful(row, side, other)
        return (
            is_doubtful(row, side, BASE)
            and row.origins(side).isdisjoint(row.origins(other))
            and contents.differ(table, row, side, BASE)
            and (contents.changed(table, row, other) or row.numbers[other] in referred(other))
        )

    for row in [row for row in table.pairing.rows() if row.numbers.keys() >= {OURS, THEIRS}]:
        for side, other in ((THEIRS, OURS), (OURS, THEIRS)):
            if is_contested(row, side, other) and contents.differ(table, row, side, other):
                rows = {side: table.pairing.split(row, side), other: row}
                clash = Clash(
                    table, rows[OURS].numbers[OURS], rows[OURS], rows[THEIRS], IN_DOUBT[side]
                )
                # Where both rows can stay and are clearly different, no clash is needed. The old
                # row then counts as changed on one side and deleted on the other, which is an
                # ordinary conflict.
                if (
                    clash.may_be_one_row()
                    or BASE not in row.numbers
                    or not _keeps_both(table, policy)
                ):
                    yield clash
                break


def added_rows(table: NumberedTable, policy: Policy, known: Sequence[Clash]) -> Iterator[Clash]:
    """Yield a clash for each number under which each side has a row that the other side lacks.

    Rows in the `known` clashes are skipped, and so are added rows that can both stay. Two rows of
    the base that clash are split from their base versions, which changes the table's pairing.
    """
    asked = {row for clash in known for row in (clash.ours, clash.theirs)}
    rows = table.pairing.by_number
    for number, ours in sorted(rows[OURS].items()):
        theirs = rows[THEIRS].get(number)
        if theirs is None or THEIRS in ours.numbers or OURS in theirs.numbers:
            continue
        if ours in asked or theirs in asked or (BASE in ours.numbers) != (BASE in theirs.numbers):
            continue
        if BASE in ours.numbers:  # as after two merges that settled one clash in opposite ways
            for row in (ours, theirs):
                table.pairing.split(row, BASE)
            yield Clash(table, number, ours, theirs, EACH_KEPT_ONE)
        elif not _keeps_both(table, policy):
            yield Clash(table, number, ours, theirs, BOTH_ADDED)


class Settlement:
    """Asks the resolver about each clash of a merge, and records what its answers mean.

    Attributes:
        winners: The rows whose side an answer chose.
        losers: The rows to delete from the result.
        values: The cells to write into each row for which an answer gave values.
        dropped: The versions of rows to remove before the merge, each as (table, side, number).
        doubts: The clashes over a row of the base that a side won, each with that side.
    """

    def __init__(
        self, clashes: Sequence[Clash], resolver: ConflictResolver, policy: Policy
    ) -> None:
        self.winners: set[PairedRow] = set()
        self.losers: set[PairedRow] = set()
        self.values: dict[PairedRow, Mapping[str, object]] = {}
        self.dropped: list[tuple[NumberedTable, int, int]] = []
        self.doubts: list[tuple[Clash, int]] = []
        advises = policy.advises_renumbering
        conflicts = [clash.conflict(advises and clash.reason == BOTH_ADDED) for clash in clashes]
        # Two rows with equal cells clash only because the rows that they refer to differ. Such a
        # clash is not reported while another conflict shows the real difference.
        is_explained = not resolver.resolves and any(conflict.columns for conflict in conflicts)
        for clash, conflict in zip(clashes, conflicts):
            answer = "ours" if is_explained and not conflict.columns else resolver.answer(conflict)
            if isinstance(answer, Mapping):
                values = clash.only_theirs() | _chosen_values(conflict, answer)
                self.values[self._unite(clash)] = values
            elif not resolver.resolves:
                self._unite(clash)
            elif answer is None:
                self.losers.add(self._unite(clash))
            else:
                self._choose(clash, OURS if answer == "ours" else THEIRS)

    def _unite(self, clash: Clash) -> PairedRow:
        """Join the two rows of a clash into one row, which has our values, and return it."""
        row = clash.table.pairing.join(clash.ours, clash.theirs)
        self.dropped += [(clash.table, side, n) for side, n in row.numbers.items() if side != OURS]
        return row

    def _choose(self, clash: Clash, side: int) -> None:
        """Record that one side's row wins a clash, and give it the loser's version in the base."""
        winner, loser = (clash.ours, clash.theirs)[:: 1 if side == OURS else -1]
        self.winners.add(winner)
        self.losers.add(loser)
        if BASE in loser.numbers:
            clash.table.pairing.join(winner, clash.table.pairing.split(loser, BASE))
        if BASE in winner.numbers:
            self.dropped.append((clash.table, BASE, winner.numbers[BASE]))
            self.doubts.append((clash, side))

    def is_leaving(self, row: PairedRow) -> bool:
        """Will the result lack this row, unless an answer to a later conflict brings it back?"""
        is_deleted = BASE in row.numbers and len(row.numbers) < 3 and row not in self.winners
        return is_deleted or row in self.losers
