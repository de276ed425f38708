"""Recording in a table's origins that a write has put new rows under some numbers."""

from collections.abc import Callable, Iterable, Iterator
from enum import Enum, auto
from hashlib import blake2b
from heapq import merge
from itertools import groupby, islice

from msgspec.msgpack import encode

from pbranch.model.origins import BY_NUMBER, MOST_MAYBE, Origins, Span, joined, named
from pbranch.model.table import TableValue
from pbranch.rowmap import ordered, rowdiff
from pbranch.rowmap.cells import MAX_INTEGER, MIN_INTEGER, Row

_MOST_HASHED = 10_000


class Verdict(Enum):
    """Whether a row is the same one as the row that last had its number."""

    SAME = auto()
    DOUBTFUL = auto()
    NEW = auto()


def with_new_rows(
    old: TableValue,
    new: TableValue,
    tag: int,
    judge: Callable[[int], Verdict],
    suspects: Iterable[int] = (),
    *,
    only_suspects: bool = False,
) -> Origins:
    """Return the origins of a table after the write with this `tag`.

    A row under a number that the old origins do not cover is new. `judge` is asked about every
    other row that the old table lacks. It is also asked about the `suspects`: numbers that both
    tables may have, but for different rows. `only_suspects` promises that the suspects include all
    added rows, which saves comparing the tables.

    O(depth) if the new rows have the highest numbers.
    """
    origins = old.origins
    top = origins.latest.last if origins.latest else MIN_INTEGER - 1
    added = rowdiff.added_integers(old.rows, new.rows, top) if origins and not only_suspects else ()
    held = {n for n in suspects if type(n) is int and n <= top and new.rows.get(n) is not None}
    numbers = (number for number, _ in groupby(merge(added, sorted(held))))
    origins = origins.assigned(joined(_spans(origins, numbers, tag, judge)), tag)
    if lowest := ordered.at_or_above(new.rows, top + 1):
        highest, _ = ordered.at_or_below(new.rows, MAX_INTEGER) or lowest
        origins = origins.appended(lowest[0], highest, tag) or origins
    return origins


def by_number(table: TableValue) -> Origins:
    """Return origins that identify rows by number alone, as for a table that just got its key."""
    lowest = ordered.at_or_above(table.rows, MIN_INTEGER)
    highest = ordered.at_or_below(table.rows, MAX_INTEGER)
    return Origins(recent=(Span(lowest[0], highest[0], BY_NUMBER),) if lowest and highest else ())


def tagged_by_content(old: TableValue, new: TableValue, origins: Origins) -> Origins:
    """Return `origins` with the rows appended to a keyless table tagged by a hash of their cells.

    The same rows, appended in two places, then have the same origins. So they stay one set of rows
    in a merge, even where one side has edited some. Nothing changes if the table has a key or
    foreign keys, if the rows are too many or not numbered consecutively, or if the tag is already
    in use.
    """
    start = old.origins.latest.last + 1 if old.origins.latest else 1
    if new.schema.key or new.schema.parents or new.rows.size > old.rows.size + _MOST_HASHED:
        return origins
    added = list(islice(ordered.between(new.rows, start, MAX_INTEGER), _MOST_HASHED + 1))
    if not 0 < len(added) <= _MOST_HASHED or added[-1][0] - added[0][0] >= len(added):
        return origins
    rows: list[Row] = [row for _, row in added]
    tag = named(int.from_bytes(blake2b(encode(rows), digest_size=8).digest()) >> 1)
    if any(tag == used for span in origins.spans() for used, _ in span.sources):
        return origins
    return origins.assigned([Span(added[0][0], added[-1][0], ((tag, added[0][0]),))])


def _spans(
    origins: Origins, numbers: Iterable[int], tag: int, judge: Callable[[int], Verdict]
) -> Iterator[Span]:
    """Yield a one-row span for each of the ascending `numbers` whose row needs a new origin."""
    span, own = None, ((tag, 0),)
    for number in numbers:
        span = span if span and number <= span.last else origins.at(number)
        verdict = judge(number) if span else Verdict.NEW
        if span is None or (verdict is Verdict.NEW and span[2:] != (own, ())):
            yield Span(number, number, own)
        elif verdict is Verdict.DOUBTFUL and span.sources != own:
            yield Span(number, number, own, (span.sources + span.maybe)[:MOST_MAYBE])
