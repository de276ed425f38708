"""One numbered table in a merge: which of its rows need pairing, and the origins of the result.

Pairing rows one by one is slow, so whole ranges of numbers are settled at once where possible. Each
stretch (see `identity/pairing.py`) on which the sides' origins differ is of one of three kinds:

- *Simple*: all sides that have rows there have them from the same write, as when only one side
  inserted any. The result takes those origins.
- *Alike*: both sides added rows there in different writes, but the rows are equal. The result takes
  the origins of both.
- *Tangled*: anything else, as when rows were renumbered or replaced, or the added rows differ. Only
  these rows are paired one by one.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Mapping, Sequence

from pbranch.identity.counterparts import same_layout
from pbranch.identity.pairing import (
    PairedRow,
    Pairing,
    Stretch,
    numbers_between,
    shifts_by_tag,
    span_or_default,
)
from pbranch.identity.references import holds
from pbranch.merge.conflict import BASE, OURS, THEIRS
from pbranch.model.origins import MOST_MAYBE, Origin, Origins, Span, differences, joined
from pbranch.model.table import TableValue
from pbranch.rowmap import rowdiff


class NumberedTable:
    """The base's, our and their version of a table that owns its numbers.

    A table owns them unless its key is a foreign key (see `identity/references.py`).

    `pairing` has the rows of the tangled stretches. `in_base` is false if the base lacks the table,
    in which case the first of the `tables` is empty.
    """

    def __init__(self, tables: Sequence[TableValue], in_base: bool) -> None:
        self.tables = tables
        self.schema = tables[OURS].schema
        self._stretches = differences([table.origins for table in tables])
        self._shifts = shifts_by_tag(span for *_, spans in self._stretches for span in spans)
        self._simple: list[Span] = []  # the result's spans in the simple stretches
        self._tangled: list[Stretch] = []
        self._alike: list[Stretch] = []  # both sides added rows, which may all be equal
        for stretch in self._stretches:
            self._classify(stretch)
        # Two copies of a keyless table, or two that were created separately, may have the same rows
        # under different numbers.
        self.pairs_by_content = not self.schema.key and (bool(self._alike) or not in_base)
        differing = self._differing() if self._alike else []
        if self.pairs_by_content and (differing or not self._alike):
            self._tangled, self._alike, self._simple = self._stretches, [], []
        elif differing:
            self._cut_out(differing)
        self.pairing = Pairing(tables, self._tangled)

    def has_moved(self, span: Span) -> bool:
        """Has any row from the same writes as this span been renumbered on some side?"""
        return any(len(self._shifts[tag]) > 1 for tag, _ in span.sources + span.maybe)

    def _classify(self, stretch: Stretch) -> None:
        """File a stretch as simple, tangled, or alike until its rows have been compared."""
        first, last, found = stretch
        spans = [span_or_default(span, first, last) for span in found]
        held = {
            side: span
            for side, span in enumerate(spans)
            if next(numbers_between(self.tables[side], first, last), None) is not None
        }
        if any(map(self.has_moved, held.values())):
            self._tangled.append(stretch)
        elif not held:  # no row is left, but a span outlives its rows
            if found[THEIRS] and not (found[OURS] or self.has_moved(spans[THEIRS])):
                self._simple.append(spans[THEIRS])
        elif set.intersection(*(set(span.sources) for span in held.values())):
            self._simple.append(_united(list(held.values())))
        elif BASE in held or any(span.maybe for span in held.values()):
            self._tangled.append(stretch)
        else:
            self._alike.append(stretch)

    def _differing(self) -> list[int]:
        """List in order the numbers under which our row and theirs differ, or one is missing.

        If the sides' rows cannot be compared directly, list all numbers in the alike stretches.
        """
        ours, theirs = self.tables[OURS:]
        if not (
            same_layout(ours.schema, theirs.schema)
            and ours.schema.is_numbered
            and theirs.schema.is_numbered
        ):
            stretches = [(table, a, b) for table in (ours, theirs) for a, b, _ in self._alike]
            return sorted({n for stretch in stretches for n in numbers_between(*stretch)})
        return sorted(
            key for key in rowdiff.changed_keys(ours.rows, theirs.rows) if type(key) is int
        )

    def _cut_out(self, differing: list[int]) -> None:
        """Move these numbers out of the alike stretches, and into tangled ones."""
        stretches, self._alike = self._alike, []
        for first, last, spans in stretches:
            start = first
            for number in differing[bisect_left(differing, first) : bisect_right(differing, last)]:
                if start < number:
                    self._alike.append((start, number - 1, spans))
                if start == number > first:
                    self._tangled[-1] = self._tangled[-1][0], number, spans
                else:
                    self._tangled.append((number, number, spans))
                start = number + 1
            if start <= last:
                self._alike.append((start, last, spans))

    def pair_equal_rows_too(self) -> bool:
        """Pair the rows of the alike stretches one by one too. Return whether there were any.

        This replaces `pairing`.
        """
        if not self._alike:
            return False
        self._tangled, self._alike = self._tangled + self._alike, []
        if self.pairs_by_content:
            self._tangled, self._simple = self._stretches, []
        self.pairing = Pairing(self.tables, self._tangled)
        return True

    def result_origins(self, result: TableValue, final: Mapping[PairedRow, int]) -> Origins:
        """Return the origins of the merged table, given the `final` numbers of the paired rows."""
        alike = (
            _united([span_or_default(span, first, last) for span in spans[OURS:]])
            for first, last, spans in self._alike
        )
        origins = self.tables[OURS].origins.assigned(sorted([*self._simple, *alike]))
        spans = {n: _span_of(row, n) for row, n in final.items() if holds(result, n)}
        vacated = {old: Span(old, old, ()) for old in self._old_numbers(origins, spans)}
        return origins.assigned(joined(sorted((vacated | spans).values())))

    def _old_numbers(self, origins: Origins, spans: Mapping[int, Span]) -> Iterator[int]:
        """Yield the other numbers under which `origins` has the origins of these rows.

        The caller clears those, because an origin may have only one number in a table.
        """
        for number, span in spans.items():
            for tag, born in span.origins(number):
                for other in {born + shift for shift in self._shifts[tag]} - {number}:
                    found = origins.at(other)
                    if found and (tag, born) in found.origins(other):
                        yield other


def _united(spans: Sequence[Span]) -> Span:
    """Return one span with the origins and the doubts of all these spans, which cover one range."""
    sources = {source for span in spans for source in span.sources}
    maybe = dict.fromkeys(
        source for span in spans for source in span.maybe if source not in sources
    )
    return spans[0]._replace(sources=tuple(sorted(sources)), maybe=tuple(maybe)[:MOST_MAYBE])


def is_doubtful(row: PairedRow, side: int, other: int) -> bool:
    """Is it only a guess that these two sides' versions are the same row?

    It is if they share no origin, but one of them may be an edit of the other.
    """
    if side not in row.numbers or other not in row.numbers:
        return False
    own, others = row.origins(side), row.origins(other)
    return own.isdisjoint(others) and not (
        own.isdisjoint(row.possible_origins(other))
        and others.isdisjoint(row.possible_origins(side))
    )


def _span_of(row: PairedRow, number: int) -> Span:
    """Return the span of a paired row that ends up under this number.

    The row has the origins of all its versions. But if a side has put it in doubt, only that side's
    origins are sure, and the others become rows that it may be an edit of.
    """
    doubting = [side for side in (OURS, THEIRS) if is_doubtful(row, side, BASE)]
    if not doubting and is_doubtful(row, OURS, THEIRS):
        doubting = [THEIRS if row.origins(OURS) & row.possible_origins(THEIRS) else OURS]
    sure: set[Origin] = set().union(*map(row.origins, doubting or row.numbers))
    maybe = [
        (tag, shift + number - row.numbers[side])
        for side, span in sorted(row.spans.items(), reverse=True)
        # Leave out a version that had replaced this row, if the row was put back since.
        if sure & row.origins(side) or not sure & row.possible_origins(side)
        for tag, shift in span.sources + span.maybe
    ]
    return _united(
        [Span(number, number, tuple((tag, number - born) for tag, born in sure), tuple(maybe))]
    )
