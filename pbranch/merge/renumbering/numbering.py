"""Bringing two sides and their bases under one numbering, so that equal keys mean one row."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import count
from typing import Literal

from pbranch.errors import LimitError
from pbranch.history.row_history import counterpart
from pbranch.identity.counterparts import paired_tables
from pbranch.identity.keys import same_key_columns
from pbranch.identity.references import Trail, carried, holds, moved, number_in, owners
from pbranch.merge.conflict import SIDES, Renumbered
from pbranch.merge.renumbering.pairing import Ancestor, Pair, Pairing, Separation, additions
from pbranch.model.commit import CommitValue, Moves, commits_only_in, latest_bases
from pbranch.model.snapshot import SnapshotValue
from pbranch.model.state import TRACKING, BranchValue, State
from pbranch.model.table import TableValue
from pbranch.rowmap import bulk, rowdiff
from pbranch.rowmap.cells import MAX_INTEGER, Key, Row
from pbranch.rowmap.trie import EMPTY
from pbranch.schema.definitions import Catalog, Schema


def has_own_numbers(schema: Schema, *catalogs: Catalog) -> bool:
    """Is its key one integer, which refers to nothing? The first catalog is its own."""
    column = schema.key_columns[0]
    return column.affinity == "INTEGER" and _is_owner(schema, *catalogs)


def _is_owner(schema: Schema, *catalogs: Catalog) -> bool:
    place = schema.id, schema.key_columns[0].id
    return not schema.key or (len(schema.key) == 1 and owners(*catalogs).get(place) == schema.id)


class Numbering:
    """Sides go by place: 0 is ours and 1 theirs.

    Unless history `has_moves`, only tables in which rows may be separated are looked at.
    """

    def __init__(
        self,
        state: State,
        sides: Sequence[BranchValue],
        bases: Sequence[CommitValue],
        has_moves: bool,
    ) -> None:
        self._state = state
        self._sides = sides
        self._bases = bases
        self._has_moves = has_moves
        self._catalogs = [side.snapshot.catalog for side in sides]
        self._trails = [Trail(state.commit, side.head) for side in sides]
        self._pairings: dict[int, Pairing] = {}
        self.moves: tuple[Moves, Moves] = {}, {}
        self.displaced: list[tuple[Schema, int]] = []  # their rows that got a number never used

    def pair(self, separate: Literal["none", "keyless", "all"]) -> None:
        """Find the rows that earlier merges moved, and `separate` those that share a number."""
        snapshots = [side.snapshot for side in self._sides]
        collisions = {}
        for ours, theirs in paired_tables(*snapshots):
            if not (ours and theirs and same_key_columns(ours.schema, theirs.schema)):
                continue
            schema, thorough = ours.schema, self._has_moves or separate == "all"
            if not thorough and (schema.key or rowdiff.shared(ours.rows, theirs.rows)):
                continue
            if not _is_owner(schema, *self._catalogs):
                continue
            found = list(self._ancestors(ours))
            bases = [base for base in found if same_key_columns(base.table.schema, schema)]
            pairing = self._pairings[schema.id] = Pairing(ours, theirs, bases)
            integers = all(t.schema.key_columns[0].affinity == "INTEGER" for t in pairing.tables)
            wanted = separate == "all" or (separate == "keyless" and not schema.key)
            unchanged = not self._has_moves and any(
                rowdiff.shared(base.table.rows, t.rows) for base in bases for t in pairing.tables
            )
            if wanted and integers and len(bases) == len(found) and not unchanged:
                collisions[schema.id] = pairing.collisions()
        if any(collisions.values()):
            births = None if separate == "all" else self._births
            Separation(snapshots, self._pairings).separate(collisions, births)

    def _ancestors(self, ours: TableValue) -> Iterator[Ancestor]:
        for base in self._bases:
            if table := counterpart(base.snapshot, self._sides[0].snapshot, ours, ""):
                moves = [trail.moves(base) if self._has_moves else {} for trail in self._trails]
                yield Ancestor(table, [own.get(table.schema.id, {}) for own in moves])

    def _births(self, side: int, schema: Schema) -> Iterator[tuple[Key, Schema, Row]]:
        own, lookup = self._sides[side], self._state.commit
        for commit in commits_only_in(lookup, [own.head], [self._sides[1 - side].head]):
            versions = (commit, lookup(commit.parents[0]))
            new, old = (
                counterpart(c.snapshot, own.snapshot, TableValue(schema), "") for c in versions
            )
            if new and len(new.schema.key) == len(schema.key):
                for key, row in additions(old.rows if old else EMPTY, new.rows):
                    yield self._trails[side].at_head(commit, new.schema, key), new.schema, row

    def assign(self, fixed: int | None, parent: SnapshotValue | None = None) -> None:
        """Give each row one number. The side that is `fixed` keeps all of its own.

        For a cherry-pick or revert, their side also counts the rows of its `parent`.
        """
        for pairing in self._pairings.values():
            if not pairing.pairs:
                continue
            ours, theirs = pairing.tables
            older = parent and counterpart(parent, self._sides[1].snapshot, theirs, "")
            held = [ours], [theirs, older or theirs]
            for number in sorted(pairing.paired[0].keys() ^ pairing.paired[1].keys()):
                for side, tables in enumerate(held):
                    if any(holds(table, number) for table in tables):
                        pairing.add(pairing.identity(side, number))
            final = self._chosen(pairing, fixed)
            fresh = count(self._highest(pairing, older or theirs) + 1)
            for pair in sorted(pairing.pairs.keys() - final.keys(), key=_first):
                final[pair] = next(fresh)
                if final[pair] > MAX_INTEGER:
                    raise LimitError(f"table {ours.schema.name!r} has no key left to renumber to")
                if pair[1] is not None:
                    self.displaced.append((theirs.schema, pair[1]))
            for side, table in enumerate(pairing.tables):
                changed = {pair[side]: new for pair, new in final.items() if pair[side] != new}
                # A row that was deleted earlier must not pass for the one that takes its number.
                taken = dict.fromkeys(new for pair, new in final.items() if pair[side] != new)
                if numbers := taken | {old: new for old, new in changed.items() if old is not None}:
                    self.moves[side][table.schema.id] = dict(sorted(numbers.items()))

    def retire(self) -> None:
        """Where one side added and deleted a row, and the other drew its number, record that.

        A third copy may still have the deleted row, which must not pass for the new one.
        O(the changes of each commit since the bases), in tables that gained rows.
        """
        for ours, theirs in paired_tables(*(side.snapshot for side in self._sides)):
            if not (ours and theirs and same_key_columns(ours.schema, theirs.schema)):
                continue
            if not has_own_numbers(ours.schema, *self._catalogs):
                continue
            pairing = Pairing(ours, theirs, list(self._ancestors(ours)))
            if not all(same_key_columns(b.table.schema, ours.schema) for b in pairing.bases):
                continue
            for side, table in enumerate(pairing.tables):
                id, other = table.schema.id, pairing.tables[1 - side]
                drawn = {n for n in pairing.added(1 - side) if not holds(table, n)}
                drawn -= self.moves[1 - side].get(other.schema.id, {}).keys()
                born = (key for key, _, _ in self._births(side, table.schema)) if drawn else ()
                if gone := dict.fromkeys(sorted(drawn.intersection(born))):
                    self.moves[side][id] = gone | self.moves[side].get(id, {})

    def _chosen(self, pairing: Pairing, fixed: int | None) -> dict[Pair, int]:
        """Grant claims in turn: published rows, then numbers that a merge gave, then new rows."""
        claims = []
        for pair, older in pairing.pairs.items():
            for side, number in enumerate(pair):
                if number is not None:
                    live = holds(pairing.tables[side], number)
                    rank = live and (side == fixed or self._is_published(side, pairing, number))
                    order = not live, side != fixed, not rank, number == older, None in pair
                    claims.append(((*order, side), number, pair))
        final: dict[Pair, int] = {}
        taken = set()
        for _, number, pair in sorted(claims, key=lambda claim: claim[:2]):
            if pair not in final and number not in taken:
                final[pair] = number
                taken.add(number)
        return final

    @cached_property
    def _published(self) -> list[list[CommitValue]]:
        """For each side, its newest commits that a remote has."""
        tips = [id for r in self._state.records_under(TRACKING).values() for id in r.commits[:1]]
        lookup = self._state.commit
        return [latest_bases(lookup, [side.head], tips) if tips else [] for side in self._sides]

    def _is_published(self, side: int, pairing: Pairing, number: int) -> bool:
        for commit in self._published[side]:
            table = counterpart(
                commit.snapshot, self._sides[side].snapshot, pairing.tables[side], ""
            )
            if table and holds(table, number):
                numbers = self._trails[side].moves(commit).get(table.schema.id, {})
                if numbers.get(number, number) == number:
                    return True
        return False

    def _highest(self, pairing: Pairing, other: TableValue) -> int:
        tables = [*pairing.tables, other, *(base.table for base in pairing.bases)]
        used = [*pairing.paired[0], *pairing.paired[1], *map(self._state.last_key, tables)]
        return max(0, *used, *map(_largest_key, tables))

    def side(self, place: int, snapshot: SnapshotValue | None = None) -> SnapshotValue:
        """A side under the common numbers, or another snapshot that is numbered as that side is."""
        snapshot = snapshot or self._sides[place].snapshot
        moves = carried(self.moves[place], self._catalogs[place], snapshot.catalog)
        return moved(snapshot, _without_gaps(moves), *self._catalogs)

    def ancestor(self, commit: CommitValue) -> SnapshotValue:
        """A common ancestor under the common numbers."""
        catalog = commit.snapshot.catalog
        trails = [trail.moves(commit) for trail in self._trails]
        lasts = [carried(own, source, catalog) for own, source in zip(self.moves, self._catalogs)]
        moves: Moves = {}
        for id in {id for own in (*trails, *lasts) for id in own}:
            steps = [(first.get(id, {}), last.get(id, {})) for first, last in zip(trails, lasts)]
            moves[id] = {}
            for number in {n for step in steps for numbers in step for n in numbers}:
                between = ((first.get(number, number), last) for first, last in steps)
                ends = (last.get(n, n) for n, last in between if n is not None)
                moves[id][number] = next((end for end in ends if end is not None), None)
        return moved(commit.snapshot, moves, *self._catalogs)

    def report(self) -> list[Renumbered]:
        found = []
        for side, own, moves in zip(SIDES, self._sides, self.moves):
            for table in own.snapshot.by_name() if moves else ():
                for old, new in moves.get(table.schema.id, {}).items():
                    if new is not None and holds(table, old):
                        found.append(Renumbered(table.schema.name, side, old, new))
        return found


def _without_gaps(moves: Moves) -> Moves:
    """A side has no row under a number that is taken, and a cell that refers to one stays."""
    kept = ({old: new for old, new in own.items() if new is not None} for own in moves.values())
    return {id: dict(numbers) for id, numbers in zip(moves, kept) if numbers}


def _first(pair: Pair) -> tuple[int, bool]:
    return next(number for number in pair if number is not None), pair[0] is None


def _largest_key(table: TableValue) -> int:
    if table.schema.integer_key:
        return table.largest_key()
    keys = (key for leaf in bulk.scan(table.rows) for key in leaf if type(key) is not tuple)
    return max((number_in(key) or 0 for key in keys), default=0)
