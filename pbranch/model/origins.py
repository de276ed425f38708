"""Which insert each numbered row of a table comes from.

An integer key, or a keyless table's row number, is only a label: two copies draw the same one,
SQLite uses one again, and a merge may change it. So each numbered row also has an *origin*: a
random tag for the write that inserted it, and the number that it had then. Two rows are the same
row if they have an origin in common.

Origins are kept beside the rows, by spans of numbers, so that a bulk load is one entry:

    Span(1, 1000, sources=((tag_a, 0),))      rows 1 to 1000 came from write A, as 1 to 1000
    Span(1001, 1001, sources=((tag_b, 994),))  row 1001 came from write B, where it was row 7

Spans never overlap. They stay when rows are deleted, and may cover numbers that never had a row.
"""

import os
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple, TypeAlias

from msgspec import Struct

from pbranch.errors import CorruptError
from pbranch.rowmap import ordered, rowdiff
from pbranch.rowmap.cells import MAX_INTEGER, MIN_INTEGER, Row
from pbranch.rowmap.trie import EMPTY, RowMap

Origin: TypeAlias = tuple[int, int]
"""A write's tag, and the number under which it inserted a row."""
Source: TypeAlias = tuple[int, int]
"""A write's tag, and how far its rows have moved: row n has the origin (tag, n - shift)."""

MOST_MAYBE = 8
"""The most earlier rows that a row may be an edit of. Any older candidates are forgotten."""
_MOST_RECENT = 8


def new_tag() -> int:
    """Draw a random tag for a write. The tag is even, and `named` gives its odd counterpart."""
    return int.from_bytes(os.urandom(8)) >> 2 << 1


def named(tag: int) -> int:
    """Return the odd form of a tag, which marks rows whose keys the user chose.

    That is the case in a put or an import. The even form is for keys that SQLite generated.
    """
    return tag | 1


class Span(NamedTuple):
    """The origins of the rows numbered from `first` to `last`."""

    first: int
    last: int
    sources: tuple[Source, ...]  # several, where a merge found equal rows to be the same row
    maybe: tuple[Source, ...] = ()  # of the rows that these rows replaced, and may be edits of

    @property
    def is_named(self) -> bool:
        """Whether the user chose these rows' keys, in a put or an import."""
        return any(tag == named(tag) for tag, _ in self.sources)

    def origins(self, number: int) -> set[Origin]:
        """Return the origins of the row with this number."""
        return {(tag, number - shift) for tag, shift in self.sources}

    def possible_origins(self, number: int) -> set[Origin]:
        """Return the origins of the row with this number, and of the rows it may be an edit of."""
        return {(tag, number - shift) for tag, shift in self.sources + self.maybe}

    def cut(self, first: int, last: int) -> "Span":
        """Return the part of the span that lies between `first` and `last` inclusive."""
        return Span(max(first, self.first), min(last, self.last), self.sources, self.maybe)

    def stored(self) -> tuple[int, ...]:
        """Return the span as the integers to store.

        They are its two ends, the number of its sources, and then the first row's possible origins.
        """
        cells = [self.first, self.last, len(self.sources)]
        for tag, shift in self.sources + self.maybe:
            cells += tag, self.first - shift
        return tuple(cells)

    @staticmethod
    def read(cells: Sequence[object]) -> "Span":
        """Make a span from the result of `stored`. Raises CorruptError if that is malformed."""
        numbers = [n for n in cells if type(n) is int and MIN_INTEGER <= n <= MAX_INTEGER]
        if len(numbers) == len(cells) > 3 and len(numbers) % 2:
            first, last, count, *rest = numbers
            sources = tuple([(tag, first - start) for tag, start in zip(rest[::2], rest[1::2])])
            if first <= last and 0 < count <= len(sources):
                return Span(first, last, sources[:count], sources[count:])
        raise CorruptError("the origins of some rows are malformed")


def _span(entry: tuple[int, Row] | None) -> Span | None:
    """Make a span from a key and row of `Origins.earlier`, if there is one."""
    return entry and Span.read((entry[0], *entry[1]))


class Origins(Struct, frozen=True):
    """A persistent map from a table's row numbers to their origins, held as spans.

    It is false if it has no spans. A table with numbered rows and no spans was written by an older
    format, and `identity/legacy.py` works out its origins.
    """

    earlier: RowMap = EMPTY  # the lower spans, by their first number
    # The few highest spans, in order. They are outside the map so an append seldom copies a node.
    recent: tuple[Span, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.recent)

    @property
    def latest(self) -> Span | None:
        """The span with the highest numbers, if any."""
        return self.recent[-1] if self.recent else None

    def shares(self, other: "Origins") -> bool:
        """Tell whether two sets of origins are known to be equal, without loading either."""
        return self.recent == other.recent and rowdiff.shared(self.earlier, other.earlier)

    def at(self, number: int) -> Span | None:
        """Return the span that covers a number, or None."""
        span = self._at_or_below(number)
        return span if span and number <= span.last else None

    def _at_or_below(self, number: int) -> Span | None:
        """Return the last span that starts at or below a number."""
        if self.recent and self.recent[0].first <= number:
            return next(span for span in reversed(self.recent) if span.first <= number)
        return _span(ordered.at_or_below(self.earlier, number))

    def _at_or_above(self, number: int) -> Span | None:
        """Return the first span that starts at or above a number."""
        found = _span(ordered.at_or_above(self.earlier, number))
        return found or next((span for span in self.recent if span.first >= number), None)

    def spans(self, first: int = MIN_INTEGER, last: int = MAX_INTEGER) -> Iterator[Span]:
        """Yield in order the spans that cover any number from `first` to `last`."""
        start = self._at_or_below(first)
        for entry in ordered.between(self.earlier, start.first if start else first, last):
            if (span := _span(entry)) and span.last >= first:
                yield span
        yield from (span for span in self.recent if span.first <= last and span.last >= first)

    def continued(self, keys: Iterable[object], tag: int) -> "Origins | None":
        """Return the origins with the latest span extended by the single new key of a put.

        `keys` must have exactly one key. Returns None unless it directly follows that span, and the
        span belongs to the write `tag`. This is a fast path for the commonest case of `appended`.
        """
        (number,), recent = keys, self.recent
        if not (recent and tag) or type(number) is not int:
            return None
        first, last, sources, maybe = recent[-1]
        if number != last + 1 or maybe or sources != ((named(tag), 0),):
            return None
        return Origins(self.earlier, (*recent[:-1], Span(first, number, sources)))

    def appended(self, first: int, last: int, tag: int) -> "Origins | None":
        """Return the origins with the numbers `first` to `last` given to the write `tag`. O(1).

        Returns None unless those numbers lie above the spans of all other writes.
        """
        recent, sources = self.recent, ((tag, 0),)
        if recent:
            start, end, its_sources, maybe = recent[-1]
            if its_sources == sources and not maybe and first >= start:
                if last <= end:
                    return self
                return Origins(self.earlier, (*recent[:-1], Span(start, last, sources)))
            if first <= end:
                return None
        return _with_few_recent(self.earlier, (*recent, Span(first, last, sources)))

    def assigned(self, spans: Sequence[Span], tag: int | None = None) -> "Origins":
        """Return the origins with these spans laid over them. The spans must be in order.

        A span without sources clears its numbers. Neighbouring spans of the write `tag` are joined,
        even across uncovered numbers between them.
        """
        if len(spans) > 1 and self.earlier.size > 16 * len(spans):  # read only their neighbours
            for span in spans:
                self = self.assigned([span], tag)
            return self
        if not spans:
            return self
        first, last = spans[0].first, spans[-1].last
        is_low = self.recent and last < self.recent[0].first
        around = self.at(first) if is_low and len(spans) == 1 and spans[0].sources else None
        if around and around.first < first and last < around.last and around[2:] != spans[0][2:]:
            return self._split(around, spans[0])
        below, above = self._at_or_below(first - 1), self._at_or_above(last + 1)
        old = list(self.spans(below.first if below else first, above.first if above else last))
        new = joined(sorted([*_outside(old, spans), *(s for s in spans if s.sources)]), tag)
        if new == old:
            return self
        # Recent spans stay recent, and a span that replaces a recent span is recent too.
        border = self.recent[0].first if self.recent else MIN_INTEGER
        recent = sorted({*self.recent}.difference(old) | {s for s in new if s.last >= border})
        recent = recent or new[-1:]  # which is empty only if there was no span below either
        edits: dict[int, Row | None] = {span.first: None for span in old if span.first < border}
        edits |= {span.first: span.stored()[1:] for span in new if span.first < recent[0].first}
        return _with_few_recent(self.earlier.update(edits), tuple(recent))

    def _split(self, around: Span, span: Span) -> "Origins":
        """Put a span in the middle of an earlier one, where it can join no neighbour."""
        earlier = self.earlier
        below, above = (
            around.cut(around.first, span.first - 1),
            around.cut(span.last + 1, around.last),
        )
        for part in (below, span, above):
            earlier = earlier.set(part.first, part.stored()[1:])
        return Origins(earlier, self.recent)


def _with_few_recent(earlier: RowMap, recent: tuple[Span, ...]) -> Origins:
    """Make origins, and move all but the highest recent span into the map if there are too many."""
    if len(recent) <= _MOST_RECENT:
        return Origins(earlier, recent)
    moved = {span.first: span.stored()[1:] for span in recent[:-1]}
    return Origins(earlier.update(moved), recent[-1:])


NO_ORIGINS = Origins()
BY_NUMBER: tuple[Source, ...] = ((named(0), 0),)
"""The source of rows that are known by their number alone. Rows that no span covers have it too."""


def _outside(old: list[Span], new: Sequence[Span]) -> Iterator[Span]:
    """Yield the parts of the `old` spans that no `new` span covers. Both lists are in order."""
    at = 0
    for span in old:
        start = span.first
        while at < len(new) and new[at].first <= span.last:
            if new[at].first > start:
                yield span.cut(start, new[at].first - 1)
            start = max(start, new[at].last + 1)
            if new[at].last > span.last:
                break
            at += 1
        if start <= span.last:
            yield span.cut(start, span.last)


def joined(spans: Iterable[Span], tag: int | None = None) -> list[Span]:
    """Join neighbouring spans that have the same sources and touch. The spans must be in order.

    Spans of the write `tag` are joined even if there is a gap between them.
    """
    found: list[Span] = []
    for span in spans:
        alike = found and found[-1][2:] == span[2:]
        if alike and (found[-1].last + 1 == span.first or span[2:] == (((tag, 0),), ())):
            found[-1] = found[-1]._replace(last=span.last)
        else:
            found.append(span)
    return found


def differences(maps: Sequence[Origins]) -> list[tuple[int, int, list[Span | None]]]:
    """List in order the ranges of numbers on which several versions of origins differ.

    Each item is (first number, last number, each version's span there). O(spans that differ).
    """
    changed: set[Span | None] = set()
    for other in maps[1:]:
        changed |= {*maps[0].recent} ^ {*other.recent}
        for first, *rows in rowdiff.changes(maps[0].earlier, other.earlier):
            changed.update(_span((first, row)) for row in rows if row)
    edges = {edge for span in changed if span for edge in (span.first, span.last + 1)}
    found = []
    for first, end in pairwise(sorted(edges)):
        spans = [origins.at(first) for origins in maps]
        if len({span and span[2:] for span in spans}) > 1:
            found.append((first, end - 1, spans))
    return found
