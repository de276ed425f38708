"""Merging the rows of one table, once all three sides have the same columns.

Rows are matched by key. A row that only one side changed is taken from that side. Under the rule
"cell", a row that both sides changed is merged in the same way, a cell at a time:

    base     (Rex, 4)
    ours     (Max, 4)
    theirs   (Rex, 3)
    result   (Max, 3)

Cells that both sides changed differently *clash*, and make the row a conflict.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, Literal, TypeAlias

from pbranch.errors import InputError, brief
from pbranch.identity.keys import Collate, respellings
from pbranch.merge.conflict import ConflictResolver, ConflictValue, Disputed
from pbranch.model.table import fit_cells, with_cells
from pbranch.rowmap import rowdiff
from pbranch.rowmap.cells import Cell, Key, Row, same_cell, same_row, sorted_keys
from pbranch.rowmap.trie import RowMap
from pbranch.schema.definitions import Schema

Rule: TypeAlias = Literal["row", "cell", "exclusive"]
"""What the two sides may not both change: the same row, or the same cell.

"exclusive" is like "cell", but equal changes conflict too. It is for SQL transactions: if two of
them each added 1 to a counter, the two must not be taken for a single change.
"""


class RowMerge:
    """Merges three versions of one table's rows, and asks the resolver about the conflicts.

    `only_ours` and `only_theirs` are the indexes in a row of the columns that just that side has.
    """

    def __init__(
        self,
        schema: Schema,
        rule: Rule,
        spill: Callable[[RowMap], RowMap],
        resolver: ConflictResolver,
        collate: Collate | None,
        only_ours: Collection[int] = (),
        only_theirs: Collection[int] = (),
    ) -> None:
        self._schema = schema
        self._rule = rule
        self._spill = spill
        self._resolver = resolver
        self._collate = collate
        self._only_ours = only_ours
        self._only_theirs = only_theirs

    def merge(self, sides: Sequence[RowMap]) -> tuple[RowMap, Sequence[RowMap]]:
        """Merge the base's, our and their rows, and return the result and those three sides.

        In the returned sides, each key is spelled as it is in the result.
        """
        respelled = respellings(self._collate, *sides)
        if not respelled:
            return self._merge(*sides), sides
        maps = [
            rows.update({key: None for key in keys if key is not None})
            for rows, keys in zip(sides, zip(*respelled))
        ]
        maps.append(self._merge(*maps))
        for keys in respelled:
            rows = [None if key is None else side.get(key) for side, key in zip(sides, keys)]
            key, row = self._merge_respelled(keys, rows)
            maps = [found.set(key, own) for found, own in zip(maps, [*rows, row])]
        return maps[-1], maps[:-1]

    def _merge_respelled(
        self, keys: Sequence[Key], rows: Sequence[Row | None]
    ) -> tuple[Key, Row | None]:
        """Merge one row whose key the sides spell differently, and return its key and the row.

        The spelling merges as one more cell, at the end of the row.
        """
        base, ours, theirs = (None if r is None else (*r, k) for r, k in zip(rows, keys))
        key = next(keys[place] for place in (1, 2, 0) if keys[place] is not None)
        if same_row(base, ours) or same_row(base, theirs):
            row = theirs if same_row(base, ours) else ours
        else:
            row, places = self._combine(base, ours, theirs)
            if places is not None:
                row = self._decide(key, base, ours, theirs)
        if row is None:
            return key, None
        spelling: object = row[-1]
        if isinstance(spelling, Disputed):
            spelling = key if spelling.older is None else spelling.older
        return spelling, row[:-1]

    def _merge(self, base: RowMap, ours: RowMap, theirs: RowMap) -> RowMap:
        """Merge three row maps by exact key, and then settle their conflicts in key order."""
        clashes: dict[Key, tuple[Row | None, Row | None, Row | None]] = {}

        def settle(key: Key, old: Row | None, mine: Row | None, other: Row | None) -> Row | None:
            row, places = self._combine(old, mine, other)
            if places is not None:
                clashes[key] = old, mine, other
            return row

        merged = rowdiff.merge(base, ours, theirs, settle, self._spill)
        if not clashes:
            return merged
        return merged.update(
            {key: self._decide(key, *clashes[key]) for key in sorted_keys(clashes)}
        )

    def _combine(
        self, base: Row | None, ours: Row | None, theirs: Row | None
    ) -> tuple[Row | None, list[int] | None]:
        """Merge one row that both sides changed, and return it with the indexes of clashing cells.

        The row has our cells where the sides clash. The indexes are None if there is no conflict.
        An empty list is still a conflict.
        """
        if same_row(ours, theirs) and (self._rule != "exclusive" or ours is None):
            return ours, None
        if ours is None or theirs is None:
            return ours, _differing(base or (), ours or theirs or ())
        if self._rule == "row" or (base is None and self._rule == "exclusive"):
            return ours, _differing(ours, theirs)
        row, places = list(ours), []
        for place, (mine, other) in enumerate(zip(ours, theirs)):
            if base is None:
                we_kept, they_kept = place in self._only_theirs, place in self._only_ours
            else:
                we_kept, they_kept = same_cell(base[place], mine), same_cell(base[place], other)
            if we_kept:
                row[place] = other
            elif not they_kept and (self._rule == "exclusive" or not same_cell(mine, other)):
                places.append(place)
        return tuple(row), places or None

    def _decide(self, key: Key, base: Row | None, ours: Row | None, theirs: Row | None) -> Any:
        """Ask the resolver about a row in conflict, and return the row to keep, or None.

        While bases are being combined, nobody is asked, and the clashing cells become `Disputed`.
        """
        schema = self._schema
        row, places = self._combine(base, ours, theirs)
        assert places is not None
        whole = ours is None or theirs is None
        if self._resolver.combining:
            older = base or (None,) * len(ours or theirs or ())
            if whole or self._rule == "row":
                return tuple(map(Disputed, older))
            return with_cells(schema, row, {place: Disputed(older[place]) for place in places})  # type: ignore[misc]
        width = len(schema.value_columns)
        in_row = [place for place in places if place < width]
        columns = tuple(schema.value_names[place] for place in in_row)
        old, mine, other = (shown(schema, side) for side in (base, ours, theirs))
        reason = _reason(base, ours, theirs)
        if width in places:
            spellings = dict.fromkeys(brief(side[width]) for side in (base, ours, theirs) if side)
            reason += f" (its key is spelled {' and '.join(spellings)})"
        conflict = ConflictValue("row", schema.name, key, columns, reason, old, mine, other)
        answer = self._resolver.answer(conflict)
        if answer is None:
            return None
        if isinstance(answer, Mapping):
            cells = fit_cells(schema, key, answer)
            if whole:
                return with_cells(schema, ours or theirs, cells)
            if not cells.keys() >= set(in_row):
                raise InputError(f"resolve must give a value for each of {columns} in {conflict}")
            return with_cells(schema, row, {place: cells[place] for place in in_row})
        chosen = ours if answer == "ours" else theirs
        if whole or chosen is None:
            return chosen
        return with_cells(schema, row, {place: chosen[place] for place in places})


def _differing(a: Row, b: Row) -> list[int]:
    return [place for place, pair in enumerate(zip(a, b)) if not same_cell(*pair)]


def _reason(base: Row | None, ours: Row | None, theirs: Row | None) -> str:
    if ours is None:
        return "we deleted the row and they changed it"
    if theirs is None:
        return "we changed the row and they deleted it"
    return f"both sides {'added' if base is None else 'changed'} the row"


def shown(schema: Schema, row: tuple[Cell | Disputed, ...] | None) -> dict[str, Cell] | None:
    """Return a row as a dict for a conflict to show. A `Disputed` cell shows its older value."""
    if row is None:
        return None
    return schema.named(tuple(cell.older if isinstance(cell, Disputed) else cell for cell in row))
