"""Recording in a table's origins that a write has put new rows under some numbers."""

from collections.abc import Callable, Iterable, Iterator
from enum import Enum, auto
from heapq import merge
from itertools import groupby

from pbranch.model.origins import BY_NUMBER, MOST_MAYBE, Origins, Span, joined
from pbranch.model.table import TableValue
from pbranch.rowmap import ordered, rowdiff
from pbranch.rowmap.cells import MAX_INTEGER, MIN_INTEGER


class Verdict(Enum):
    """How a row stands to the one that last had its number."""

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
    """Work out the origins of a table after a write. O(depth) if its new rows come last.

    A row under a number that the old origins do not cover is new. `judge` is asked about each other
    row that the old table lacks, and about the `suspects`: numbers that both tables may have, but
    for different rows. With `only_suspects` those include all that were added, which saves a walk.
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
    """Origins for rows that are known by their key alone, as when a column has just become it."""
    lowest = ordered.at_or_above(table.rows, MIN_INTEGER)
    highest = ordered.at_or_below(table.rows, MAX_INTEGER)
    return Origins(latest=Span(lowest[0], highest[0], BY_NUMBER) if lowest and highest else None)


def _spans(
    origins: Origins, numbers: Iterable[int], tag: int, judge: Callable[[int], Verdict]
) -> Iterator[Span]:
    span, own = None, ((tag, 0),)
    for number in numbers:
        span = span if span and number <= span.last else origins.at(number)
        verdict = judge(number) if span else Verdict.NEW
        if span is None or (verdict is Verdict.NEW and span[2:] != (own, ())):
            yield Span(number, number, own)
        elif verdict is Verdict.DOUBTFUL and span.sources != own:
            yield Span(number, number, own, (span.sources + span.maybe)[:MOST_MAYBE])
