"""Telling a renamed column from a dropped column and an added one, by the values that they hold.

A sample of the new rows is paired with old rows: by key if the key columns remain, and otherwise in
several trial ways. Each old column that may be gone is then scored against each column that may be
new.

A rename needs agreement beyond chance, so two columns of zeros prove nothing. It must also be
clearly the best match for both columns. A missed rename only costs a conflict, while a wrong one
would let a merge put an edit into another column. Only the sample is held in memory.
"""

import re
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from itertools import islice, product
from operator import eq
from typing import NamedTuple, TypeAlias

from pbranch.identity.keyless import pair_equal
from pbranch.identity.keys import same_key_columns
from pbranch.model.table import TableValue, lookup_key
from pbranch.rowmap import bulk
from pbranch.rowmap.cells import Cell, Key, Row, key_cells

SAMPLE = 1000
_BUDGET = 20_000_000  # cells to compare: a very wide table gets a shorter sample
_MARGIN = 0.2  # by how much a match must beat its rivals' scores
_ANCHORS = 4  # how many pairs of columns to try pairing the rows by
_NUMBER = re.compile(r"-?(0|[1-9][0-9]{0,18})(\.[0-9]+)?")

Sample: TypeAlias = Mapping[str, Sequence[Cell]]
"""The first rows of a table, by column."""
Pair: TypeAlias = tuple[str, str]
"""The name of an old column, and the name of a new column."""


class Guess(NamedTuple):
    """An old column and a new column whose values agree."""

    old: str
    new: str
    example: Cell  # a value that both hold


class Guesses(NamedTuple):
    """The pairs of columns whose values agree, by how far they can be trusted.

    Attributes:
        renamed: Pairs that are sure enough to be taken as renames.
        doubtful: Pairs that may agree by chance, or that agree no better than other pairs do.
        displaced: Exact matches in which one of the two columns has a namesake in the other table.
    """

    renamed: list[Guess]
    doubtful: list[Guess]
    displaced: list[Guess]


def sample_of(table: TableValue) -> Sample:
    rows = [
        table.schema.named_with_key(*item) for item in islice(bulk.in_order(table.rows), SAMPLE)
    ]
    return {c.name: [row[c.name] for row in rows] for c in table.schema.stored_columns}


def guess_renames(
    old: TableValue, sample: Sample, kept: Mapping[str, str], settled: Collection[str] = ()
) -> Guesses:
    """Guess which columns of `old` have another name in a `sample` of the new rows.

    `kept` maps each old column whose name remains to the new column of that name. The old columns
    in `settled` are already decided, and get no guess.
    """
    return _Guesser(old, sample, kept, settled).guesses(exact=False)


def copied_columns(old: TableValue, new: TableValue, kept: Mapping[str, str]) -> dict[str, str]:
    """Map each old column that SQL copied under another name to its new name.

    A copy agrees in every row. Columns that only traded their values keep their names, as they do
    in an import.
    """
    guesses = _Guesser(old, sample_of(new), kept, ()).guesses(exact=True)
    moved = {guess.old: guess.new for guess in guesses.renamed + guesses.displaced}
    if moved and old.schema.key and same_key_columns(old.schema, new.schema):
        items = bulk.in_order(new.rows)
        keys = items.each(lambda item: lookup_key(old.schema, item[0]))
        for key, was, (own, now) in zip(keys, bulk.rows_at(old.rows, keys), items):
            if was is not None and moved:
                a, b = old.schema.named_with_key(key, was), new.schema.named_with_key(own, now)
                moved = {x: y for x, y in moved.items() if _normalized(a[x]) == _normalized(b[y])}
    by_name = {kept.get(was, was): now for was, now in moved.items()}
    return {was: now for was, now in moved.items() if not _in_circle(now, by_name)}


def _in_circle(start: str, moved: Mapping[str, str]) -> bool:
    """Does following `moved` from `start` lead back to `start`, as when two columns swap?"""
    name: str | None = start
    return any((name := moved.get(name or "")) == start for _ in moved)


class _Guesser:
    """Scores old columns against those of a sample. The arguments are as for `guess_renames`."""

    def __init__(
        self, old: TableValue, sample: Sample, kept: Mapping[str, str], settled: Collection[str]
    ) -> None:
        self._old, self._kept, self._settled = old, kept, settled
        self._names = [column.name for column in old.schema.stored_columns]
        self._gone = [name for name in self._names if name not in kept and name not in settled]
        self._added = [name for name in sample if name not in kept.values()]
        size = max(_BUDGET // max(len(self._names) * len(sample), 1), 30)
        self._sample = {name: cells[:size] for name, cells in sample.items()}
        self._new = {name: list(map(_normalized, cells)) for name, cells in self._sample.items()}
        self._count = min(map(len, self._new.values()), default=0)

    def guesses(self, exact: bool) -> Guesses:
        """Classify the matches. With `exact`, only a unique, perfect match counts as sure."""
        found = Guesses([], [], [])
        matches = self._matches()
        for (old, new), (score, needed, example) in matches.items():
            guess = Guess(old, new, example)
            rivals = [m.score for p, m in matches.items() if (p[0] == old) != (p[1] == new)]
            if exact:
                sure = score == 1 and 1 not in rivals
            else:
                sure = score > needed and all(rival <= score - _MARGIN for rival in rivals)
            if old in self._kept or new not in self._added:
                found.displaced.extend([guess] * (sure and score == 1))
            else:
                (found.renamed if sure else found.doubtful).append(guess)
        olds, news = ({guess[side] for guess in found.renamed} for side in (0, 1))
        found.doubtful[:] = [g for g in found.doubtful if g.old not in olds and g.new not in news]
        return found

    def _matches(self) -> dict[Pair, "_Match"]:
        """Return the best match for each pair of columns that agree.

        Only the pairing of rows that makes the most cells agree is used, and any nearly as good.
        """
        tried = [self._compared(keys) for keys in self._pairings()]
        best = max((quality for quality, _ in tried), default=0)
        found: dict[Pair, _Match] = {}
        for quality, matches in tried:
            for pair, match in matches.items() if quality >= best * (1 - _MARGIN) else ():
                if pair not in found or match.score > found[pair].score:
                    found[pair] = match
        return found

    def _pairings(self) -> Iterator[Sequence[Key]]:
        """Yield the ways to pair rows. Each has an old row's key, or None, for each sample row."""
        old, kept = self._old, self._kept
        if not (self._count and old.rows.size):
            return
        if old.schema.key and all(column.name in kept for column in old.schema.key_columns):
            cells = zip(*(self._sample[kept[column.name]] for column in old.schema.key_columns))
            yield [lookup_key(old.schema, key) for key in cells]
            return
        yield self._paired_by([])  # in their order
        if self._gone and self._added:
            yield self._paired_by(list(kept.items()))
            yield from (self._paired_by([pair]) for pair in self._anchors())

    def _paired_by(self, pairs: Sequence[Pair]) -> Sequence[Key]:
        """Pair each sample row with an old row that is equal in these pairs of columns."""
        places = range(self._count)
        contents = ((tuple(self._new[new][at] for _, new in pairs), at) for at in places)
        keys = dict(pair_equal(contents, self._old_cells([old for old, _ in pairs])))
        return list(map(keys.get, places))

    def _old_cells(self, names: Sequence[str]) -> Iterator[tuple[Row, Key]]:
        """Yield each old row's normalized cells in these columns, with its key."""
        schema = self._old.schema
        stored = [*schema.value_names, *(column.name for column in schema.key_columns)]
        places = list(map(stored.index, names))
        for key, row in bulk.in_order(self._old.rows):
            cells = row + key_cells(key)
            yield tuple([_normalized(cells[at]) for at in places]), key

    def _anchors(self) -> list[Pair]:
        """List the pairs of columns that share enough distinct values to identify the rows."""
        wanted = {cell for name in self._added for cell in self._new[name]}
        seen: dict[str, set[Cell]] = {name: set() for name in self._gone}
        for cells, _ in self._old_cells(self._gone):
            for name, cell in zip(self._gone, cells):
                if cell in wanted:
                    seen[name].add(cell)
        shared = Counter(
            {
                (old, new): len(seen[old].intersection(self._new[new]))
                for old, new in product(self._gone, self._added)
            }
        )
        half = min(self._count, self._old.rows.size) / 2
        return [pair for pair, count in shared.most_common(_ANCHORS) if count > half]

    def _compared(self, keys: Sequence[Key]) -> tuple[float, dict[Pair, "_Match"]]:
        """Return the quality of one pairing of rows, and the possible renames under it."""
        places, rows = [], []
        for place, (key, row) in enumerate(zip(keys, bulk.rows_at(self._old.rows, keys))):
            if row is not None:
                places.append(place)
                rows.append(self._old.schema.named_with_key(key, row))
        if not rows:
            return 0, {}
        before = {name: [_normalized(row[name]) for row in rows] for name in self._names}
        after = {name: [cells[at] for at in places] for name, cells in self._new.items()}
        quality, olds, news = 0.0, list(self._gone), list(self._added)
        for old, new in self._kept.items():
            match = _match(before[old], after[new])
            quality += match.score if match else 0
            agrees = before[old] == after[new] or (match and match.score > match.needed)
            if not agrees and old not in self._settled:
                olds.append(old)
                news.append(new)
        matches, gains = {}, dict.fromkeys(news, 0.0)
        for old, new in product(olds, news):
            if self._kept.get(old) != new and (match := _match(before[old], after[new])):
                matches[old, new] = match
                # Integers count half, as any two counters agree.
                weight = 0.5 if type(match.example) is int else 1
                gains[new] = max(gains[new], match.score * weight)
        return (quality + sum(gains.values())) * len(rows), matches


class _Match(NamedTuple):
    """How well the values of an old column and a new column agree."""

    score: float  # 1 if all cells agree, and 0 if only as many as chance would have it
    needed: float  # the score that a rename must exceed
    example: Cell  # a value that both hold


def _match(old: Sequence[Cell], new: Sequence[Cell]) -> _Match | None:
    """Score how well two columns agree, by Cohen's kappa. Return None if too few cells agree."""
    agreeing = sum(map(eq, old, new)) / len(old)
    if agreeing <= 0.5 - _MARGIN:
        return None
    counts = Counter(new)
    chance = sum(counts[cell] for cell in old) / len(old) ** 2
    example = min((a for a, b in zip(old, new) if a == b), key=lambda a: (a is None, counts[a]))
    if chance == 1:
        return _Match(float(len(old) == 1 and example not in (None, 0, 1)), 0.5, example)
    score = (agreeing - chance) / (1 - chance)
    # Flags and other columns of few values are often related without being the same.
    return _Match(score, 0.5 if chance < 0.3 else 0.8, example) if score > 0 else None


def _normalized(cell: Cell) -> Cell:
    """Return a form of a cell that is equal for cells that differ only by their column's type."""
    if type(cell) is not str:
        return cell
    number = _NUMBER.fullmatch(cell)
    return (float(cell) if number[2] else int(cell)) if number else cell or None
