"""An external merge sort, for more items than fit in memory.

The input is cut into *runs* that fit in memory. Each run is sorted and written to an unnamed
temporary file in blocks. The runs are then merged, with only a block or two of each in memory.
Input that fits in one run never touches the disk.
"""

from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator
from operator import itemgetter
from typing import Any, TypeAlias

from msgspec.msgpack import Decoder

from pbranch.memory.footprint import footprint
from pbranch.memory.spool import Spool, Tape

RUN_BYTES = 48 << 20
"""Roughly how many bytes of memory the items of one run take."""
_BLOCKS_IN_A_RUN = 256
_FEW_LEFT = 256  # with fewer items of a run in memory, a merge reads that run's next block
_BATCH = 4096

Item: TypeAlias = tuple[Any, ...]
"""A tuple whose first element is its key: a cell or a tuple of cells. The rest is payload."""
Order: TypeAlias = Callable[[Any], Any]
"""A function from an item's key to a value that Python can compare with any other such value."""

_first = itemgetter(0)


def sort(batches: Iterable[Iterable[Item]], shape: Any, order: Order) -> Iterator[list[Item]]:
    """Sort items by their keys, stably, and yield the result in batches.

    `shape` is the type of an item, with which msgspec decodes it from the temporary file. A nested
    tuple that `shape` describes only as `Any` comes back as a list, unless it is the item's key.
    `order` is needed for keys that Python cannot compare, such as a number and a text. It must
    agree with Python's own order for all other keys.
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
    """Sort in place, and pay for calling `order` only if the keys cannot be compared directly."""
    try:
        items.sort(key=_first)
    except TypeError:
        items.sort(key=lambda item: order(item[0]))


def _take_run(batches: Iterator[Iterable[Item]], order: Order) -> tuple[list[Item], bool]:
    """Read and sort the next run. Return the run, and whether more items may follow."""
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
    """Yield the blocks of a stored run, with composite keys turned back from lists into tuples."""
    for items in run.chunks():
        composite = type(items[0][0]) is list
        yield [(tuple(item[0]), *item[1:]) for item in items] if composite else list(items)


def _merged(runs: list[Iterator[list[Item]]], order: Order) -> Iterator[list[Item]]:
    """Merge sorted runs, each given as its blocks, into sorted batches.

    Each round finds the smallest of the last keys in memory, one for each run. No unread item can
    come before that bound, so the round takes every item up to the bound, from all runs.
    """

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
            if len(items) < _FEW_LEFT:  # or the next round would take only these few
                items += next(run, [])
        _sort(taken, order)
        yield taken
