"""Sorting more items than fit in memory, through a temporary file that has no name."""

from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator
from operator import itemgetter
from typing import Any, TypeAlias

from msgspec.msgpack import Decoder

from pbranch.memory.footprint import footprint
from pbranch.memory.spool import Spool, Tape

RUN_BYTES = 48 << 20
"""Roughly the memory of the items that are sorted at once."""
_BLOCKS_IN_A_RUN = 256
_BATCH = 4096

Item: TypeAlias = tuple[Any, ...]
"""What to sort by, which is a cell or a tuple of cells, and then whatever goes with it."""
Order: TypeAlias = Callable[[Any], Any]

_first = itemgetter(0)


def sort(batches: Iterable[Iterable[Item]], shape: Any, order: Order) -> Iterator[list[Item]]:
    """Sort by the first of each item, stably, and yield the result in batches.

    `shape` is the type of an item, by which it is read back. A tuple that it leaves to `Any` comes
    back as a list, unless it is the first. `order` gives a sort key where Python cannot
    compare two firsts, and agrees with it elsewhere.
    """
    batches = iter(batches)
    run, more = _take_run(batches, order)
    if not more:
        yield from (run[start : start + _BATCH] for start in range(0, len(run), _BATCH))
        return
    spool, decode = Spool(), Decoder(list[shape]).decode
    runs = []
    while run:
        step = len(run) // _BLOCKS_IN_A_RUN + 1
        runs.append(
            Tape(spool, decode).extend(run[at : at + step] for at in range(0, len(run), step))
        )
        run.clear()
        run, _ = _take_run(batches, order)
    yield from _merged(list(map(_read_run, runs)), order)


def _sort(items: list[Item], order: Order) -> None:
    try:
        items.sort(key=_first)
    except TypeError:
        items.sort(key=lambda item: order(item[0]))


def _take_run(batches: Iterator[Iterable[Item]], order: Order) -> tuple[list[Item], bool]:
    run: list[Item] = []
    size = 0
    for batch in batches:
        start = len(run)
        run += batch
        size += (len(run) - start) * footprint(run[-1]) if run else 0
        if size >= RUN_BYTES:
            break
    _sort(run, order)
    return run, size >= RUN_BYTES


def _read_run(run: Tape) -> Iterator[list[Item]]:
    for items in run.chunks():
        composite = type(items[0][0]) is list
        yield [(tuple(item[0]), *item[1:]) for item in items] if composite else list(items)


def _merged(runs: list[Iterator[list[Item]]], order: Order) -> Iterator[list[Item]]:
    """Each round takes, from every run, all that no unread block can come before."""

    def key(item: Item) -> Any:
        return order(item[0])

    heads = [(run, next(run, [])) for run in runs]
    while heads := [(run, items) for run, items in heads if items]:
        bound = min(key(items[-1]) for _, items in heads)
        taken: list[Item] = []
        for run, items in heads:
            while items and (cut := bisect_right(items, bound, key=key)):
                taken += items[:cut]
                del items[:cut]
                if not items:
                    items += next(run, [])
            if len(items) < _BLOCKS_IN_A_RUN:  # or the next round would take only these few
                items += next(run, [])
        _sort(taken, order)
        yield taken
