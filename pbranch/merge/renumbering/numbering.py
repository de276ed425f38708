"""Giving each row of a merge one number, before the three snapshots are merged by key.

Rows are paired by origin, and a row's number then merges like a cell. Where two rows want one
number, one moves or the two are a conflict. Each side is then renumbered, foreign keys included.
For example, where we moved Lin from 1 to 2 earlier, and they have since edited her and added Bob:

    base     1 Lin              becomes   2 Lin
    ours     1 Ada   2 Lin                1 Ada   2 Lin
    theirs   1 Lin'  2 Bob                2 Lin'  3 Bob

A row is *leaving* if one side deleted it, or if it lost a conflict. If another row has its number,
it gets an unused *spare* number for the length of the merge. So an edit to the leaving row, or a
new child of it, cannot land on the other row, and becomes a conflict.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import count

from pbranch.errors import LimitError
from pbranch.identity.counterparts import counterpart, paired_tables
from pbranch.identity.keys import same_key_columns
from pbranch.identity.new_rows import by_number
from pbranch.identity.pairing import PairedRow, highest_number
from pbranch.identity.references import (
    holds,
    moved,
    owns_numbers,
    referrers,
    referring_cells,
    repointed,
)
from pbranch.merge.conflict import BASE, OURS, SIDES, THEIRS, ConflictResolver, Renumbered
from pbranch.merge.policy import Policy
from pbranch.merge.renumbering import named_keys
from pbranch.merge.renumbering.clashes import Clash, Settlement, added_rows, doubted_rows
from pbranch.merge.renumbering.equal_rows import RowComparer
from pbranch.merge.renumbering.tables import NumberedTable, is_doubtful
from pbranch.merge.renumbering.translation import Translation, shown
from pbranch.merge.snapshots import Merged
from pbranch.model.commit import Moves
from pbranch.model.snapshot import SnapshotValue
from pbranch.model.table import TableValue, fit_cells, lookup_key, with_cells
from pbranch.rowmap.cells import MAX_INTEGER, Key, Row
from pbranch.schema.definitions import Schema


class Numbering:
    """Decides the final number of each row in one merge.

    Creating it pairs the rows, and asks the resolver about those that clash. The caller then merges
    the snapshots from `renumbered`, passes the result to `settled`, checks its constraints, and
    passes it to `finished`.
    """

    def __init__(
        self, sides: Sequence[SnapshotValue], policy: Policy, resolver: ConflictResolver
    ) -> None:
        self._sides = sides
        self._policy = policy
        self._resolver = resolver
        self._tables = list(_numbered_tables(sides))
        self._contents = RowComparer(sides, self._tables)
        self._final: dict[NumberedTable, dict[PairedRow, int]] = {}
        self._spare: dict[PairedRow, int] = {}  # the rows on a spare number, with their old numbers
        self._pair_rows()
        clashes = [c for table in self._tables for c in doubted_rows(table, self._contents, policy)]
        if policy.joins_equal_rows:
            self._contents.join_added(by_children=policy.renumber)
        clashes += [clash for t in self._tables for clash in added_rows(t, policy, clashes)]
        self._settlement = Settlement(clashes, resolver, policy)
        self._dropped = list(self._settlement.dropped)
        for table in self._tables:
            self._final[table] = self._numbers(table)
        if self._spare:
            resolver.translate = self._translation()

    def _pair_rows(self) -> None:
        """Finish pairing each table's rows, where their origins alone do not settle it.

        Rows that both sides added, and that are equal cell for cell, are normally not looked at one
        by one. They must be if they may differ in their parents or children, or if the policy does
        not join equal rows. That can in turn affect the tables that refer to them, hence the loop.
        """
        contents, owned = self._contents, self._contents.owners(OURS)
        pending = bool(self._tables)
        while pending:
            tangled = {t.schema.id for t in self._tables if any(t.pairing.by_number)}
            pending = any(
                table.pair_equal_rows_too()
                for table in self._tables
                if not self._policy.joins_equal_rows
                or any(id in tangled for _, id in referring_cells(table.schema, owned))
                or (
                    self._policy.renumber
                    and self._is_parent(table)
                    and contents.told_apart_by_children(table)
                )
            )
        for table in self._tables if self._policy.by_key else ():
            named_keys.join(table)
        contents.join_restored()
        for table in self._tables:
            named_keys.doubt_replacements(table)

    def _is_parent(self, table: NumberedTable, *, in_key: bool = False) -> bool:
        """Does any table refer to this one? With `in_key`, only references within a key count."""
        return any(
            id == table.tables[side].schema.id and (not in_key or at < len(schema.key))
            for side in (OURS, THEIRS)
            for schema in self._sides[side].catalog.schemas
            for at, id in referring_cells(schema, self._contents.owners(side))
        )

    def _numbers(self, table: NumberedTable) -> dict[PairedRow, int]:
        """Return the final number of each paired row of a table.

        A row claims each number that it has on some side. The claims are granted in order of rank,
        so a row gets its best claim that is still free. A row that gets none is given a new number.
        """
        rows, fixed, claims = table.pairing.rows(), self._policy.fixed, []
        for place, row in enumerate(rows):
            for side, number in row.numbers.items():
                rank = (  # the lowest rank wins, and False is lower than True
                    self._settlement.is_leaving(row),
                    side == BASE,
                    side != fixed,
                    not self._is_published(table, row, side),
                    number == row.numbers.get(BASE),  # a number that a merge gave comes first
                    len(row.numbers) == 1,
                    side,
                )
                claims.append((rank, number, place))
        final: dict[PairedRow, int] = {}
        taken = set()
        for _, number, place in sorted(claims):
            if rows[place] not in final and number not in taken:
                final[rows[place]] = number
                taken.add(number)
        homeless = [row for row in rows if row not in final]
        if all(final.get(row, n) == n for row in rows for n in row.numbers.values()):
            homeless = self._without_unused(table, homeless)
        drawn = map(self._policy.last_key, table.tables)
        fresh = count(max(highest_number(table.tables), *drawn) + 1 if homeless else 0)
        for row in sorted(
            homeless, key=lambda row: (self._settlement.is_leaving(row), _known_number(row))
        ):
            final[row] = next(fresh)
            if final[row] > MAX_INTEGER:
                raise LimitError(f"table {table.schema.name!r} has no key left to renumber to")
            if self._settlement.is_leaving(row):
                self._spare[row] = _known_number(row)
        return final

    def _without_unused(self, table: NumberedTable, homeless: list[PairedRow]) -> list[PairedRow]:
        """Drop the `homeless` rows if none has been used since the base, and return what is left.

        These are replaced rows that got no number, in a table where no other row moves. They would
        be deleted anyway, and a spare number costs a scan of the tables that refer to this one. An
        answer to a conflict could bring back a child of such a row, so nothing is dropped if there
        is a `resolve`.
        """
        contents = self._contents
        if not homeless or self._resolver.resolves or self._is_parent(table, in_key=True):
            return homeless
        for row in homeless:
            if BASE not in row.numbers or len(row.numbers) == 3:
                return homeless
            for side in row.numbers.keys() - {BASE}:
                referred = contents.newly_referred_to(table, side)
                if row.numbers[side] in referred or contents.changed(table, row, side):
                    return homeless
        self._dropped += [(table, s, n) for row in homeless for s, n in row.numbers.items()]
        return []

    def _is_published(self, table: NumberedTable, row: PairedRow, side: int) -> bool:
        """Does a remote have this row under the number that it has on this side?"""
        number = row.numbers[side]
        for snapshot in self._policy.published() if side != BASE else ():
            there = counterpart(snapshot, self._sides[side], table.tables[side], "")
            if there and holds(there, number):
                span = there.origins.at(number)
                if span and span.origins(number) & row.origins(side):
                    return True
        return False

    def renumbered(self) -> list[SnapshotValue]:
        """Return the base, ours and theirs with their rows under the final numbers."""
        sides, catalogs = list(self._sides), [side.catalog for side in self._sides[OURS:]]
        dropped = defaultdict(list)
        for table, side, number in self._dropped:
            schema = table.tables[side].schema
            dropped[side, schema.folded].append(lookup_key(schema, number))
        for (side, name), keys in dropped.items():
            sides[side] = sides[side].with_rows(
                sides[side].tables[name].edited(dict.fromkeys(keys))
            )
        sides = [moved(sides[side], self._moves(side), *catalogs) for side in range(3)]
        for clash, winner in self._settlement.doubts:
            self._share_children(sides, clash, winner)
        return sides

    def _share_children(self, sides: list[SnapshotValue], clash: Clash, winner: int) -> None:
        """Divide the children of a row in doubt between the winner and the loser of its clash.

        The two rows may have been one, so the children that both sides have belong to the winner.
        Any other child on the losing side or in the base belongs to the loser, and so cannot stay.
        This changes `sides` in place.
        """
        loser, final = OURS + THEIRS - winner, self._final[clash.table]
        rows = {OURS: clash.ours, THEIRS: clash.theirs}
        number, spare = final[rows[winner]], final[rows[loser]]
        parents = [table.schema.id for table in clash.table.tables]
        found = referrers(sides[winner], self._contents.owners(winner), parents[winner], {number})
        own = {(child.schema.id, key): row for _, child, key, row in found}
        doubted = {
            (table.tables[winner].schema.id, child)
            for table, numbers in self._final.items()
            for row, child in numbers.items()
            if is_doubtful(row, loser, BASE)
        }

        def place(side: int, child: TableValue, key: Key) -> tuple[int, Key]:
            """Identify a child as `own` does: by its table's id on the winning side, and key."""
            return (counterpart(sides[winner], sides[side], child, "") or child).schema.id, key

        def is_shared(child: TableValue, old: Key, new: Key) -> bool:
            shared = place(loser, child, new)
            if old != new and own.get(shared) != child.rows.get(old):
                # A child whose key contains the parent's is in doubt too: share it only if equal.
                own.pop(shared, None)
            return shared in own and shared not in doubted

        def is_not_shared(child: TableValue, old: Key, _new: Key) -> bool:
            return place(BASE, child, old) not in own

        for side, move, chosen in (
            (loser, (spare, number), is_shared),
            (BASE, (number, spare), is_not_shared),
        ):
            owned = self._contents.owners(side)
            sides[side] = repointed(sides[side], owned, parents[side], *move, chosen)

    def _moves(self, side: int) -> Moves:
        """Return the moves that take one side's rows to their final numbers."""
        moves: Moves = defaultdict(dict)
        for table, final in self._final.items():
            for row, number in final.items():
                if row.numbers.get(side, number) != number:
                    moves[table.tables[side].schema.id][row.numbers[side]] = number
        return dict(moves)

    def _translation(self) -> Translation:
        """Build the function that replaces the spare numbers in a conflict with the old ones."""
        old_numbers: list[Moves] = [defaultdict(dict), defaultdict(dict)]
        takers = {}
        for table, final in self._final.items():
            holders = {number: row for row, number in final.items()}
            for row in final.keys() & self._spare.keys():
                holder = holders.get(self._spare[row])
                for side, numbers in zip((OURS, THEIRS), old_numbers):
                    schema = table.tables[side].schema
                    numbers[schema.id][final[row]] = self._spare[row]
                    takers[schema.folded, final[row]] = {
                        name: shown(table, holder, at) for at, name in enumerate(("base", *SIDES))
                    }
        sides = [(self._sides[side], self._contents.owners(side)) for side in (OURS, THEIRS)]
        return Translation(sides, list(map(dict, old_numbers)), takers)

    def _merged_tables(self, result: SnapshotValue) -> Iterator[tuple[NumberedTable, TableValue]]:
        """Yield each numbered table with its version in the result, if that has the same key."""
        for table in self._tables:
            merged = counterpart(result, self._sides[OURS], table.tables[OURS], "")
            if merged and same_key_columns(merged.schema, table.schema):
                yield table, merged

    def settled(self, merged: Merged) -> Merged:
        """Apply the answers to the clashes to the merged rows, and list the rows still in doubt.

        The children of a row that lost are left for the constraint check to find.
        """
        result, doubted = merged.snapshot, set()
        for table, rows in self._merged_tables(result):
            schema = rows.schema
            edits: dict[Key, Row | None] = {}
            for row, number in self._final[table].items():
                key = lookup_key(schema, number)
                if row in self._settlement.values:
                    cells = fit_cells(schema, key, self._settlement.values[row])
                    edits[key] = with_cells(schema, rows.rows.get(key), cells)
                elif row in self._settlement.losers:
                    edits[key] = None
                elif is_doubtful(row, OURS, THEIRS):
                    older = "theirs" if is_doubtful(row, OURS, BASE) else "ours"
                    doubted.add((schema.folded, key, older))
            result = result.with_rows(rows.edited(edits)) if edits else result
        return merged._replace(snapshot=result, doubted=doubted)

    def _follows_another(self, schema: Schema, result: SnapshotValue) -> bool:
        """Is the table's integer key a foreign key? Its rows then move with their parents."""
        catalogs = result.catalog, *(side.catalog for side in self._sides[OURS:])
        return schema.is_numbered and not owns_numbers(schema, *catalogs)

    def finished(self, result: SnapshotValue) -> tuple[SnapshotValue, list[Renumbered]]:
        """Return the result with the origins of its numbered tables, and the rows that moved."""
        report = []
        for table, merged in self._merged_tables(result):
            final = self._final[table]
            with_origins = merged.with_origins(table.result_origins(merged, final)).counted()
            result = result.with_rows(with_origins)
            report += [
                Renumbered(table.tables[side].schema.name, SIDES[side - OURS], old, number)
                for row, number in final.items()
                for side, old in row.numbers.items()
                if side != BASE and old != number and holds(merged, number)
            ]
        for ours, new in paired_tables(self._sides[OURS], result):
            is_changed = new and not (ours and ours.rows is new.rows)
            if new and is_changed and self._follows_another(new.schema, result):
                result = result.with_rows(new.with_origins(by_number(new)))
        return result, sorted(report, key=lambda row: (row.side, row.table, row.old))


def _numbered_tables(sides: Sequence[SnapshotValue]) -> Iterator[NumberedTable]:
    """Yield the tables whose rows need pairing.

    Both sides have such a table with the same key columns, it owns its numbers, and its origins
    differ among the three sides.
    """
    for ours, theirs in paired_tables(sides[OURS], sides[THEIRS]):
        if not (ours and theirs and same_key_columns(ours.schema, theirs.schema)):
            continue
        base = counterpart(sides[BASE], sides[OURS], ours, "")
        base = base if base and same_key_columns(base.schema, ours.schema) else None
        tables = [base or TableValue(ours.schema), ours, theirs]
        if all(table.origins.shares(ours.origins) for table in tables):
            continue
        has_origins = all(table.origins or not table.rows.size for table in tables)
        if has_origins and owns_numbers(ours.schema, sides[OURS].catalog, sides[THEIRS].catalog):
            yield NumberedTable(tables, in_base=base is not None)


def _known_number(row: PairedRow) -> int:
    """Return a row's number on our side, or else on theirs, or else in the base."""
    return next(row.numbers[side] for side in (OURS, THEIRS, BASE) if side in row.numbers)
