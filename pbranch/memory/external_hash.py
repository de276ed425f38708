"""Finding equal items among more than fit in memory, by hash partitioning.

An item is a tuple, and its first element is its key. Items are divided into *parts* by the hash of
the key, and the parts wait in a temporary file. Items with equal keys always land in the same part,
so a caller can work through one part at a time with an ordinary dict.
"""

from collections.abc import Hashable, Iterable, Iterator
from itertools import chain, repeat
from typing import Any

from pbranch.memory.external_sort import Item, sort
from pbranch.memory.footprint import footprint
from pbranch.memory.spool import ABSENT, Chunked, Spool, Tape, batched, tupled

PART_BYTES = 32 << 20
"""Roughly how many bytes of items are held in memory. Any more are divided into parts."""
_PARTS = 251


def parts(
    items: Iterable[Item], others: Iterable[Item] = ()
) -> Iterator[tuple[Iterable[Item], Iterable[Item]]]:
    """Divide `items` and `others` into pairs of parts, so that equal keys meet in one pair.

    Each part keeps its items in their original order. A part of `items` can be read more than once.
    If `items` fit in memory, there is only one pair, in which `others` is passed on unread. If
    `items` is empty, there is no pair.
    """
    batches = batched(items)
    held: list[Item] = []
    size = 0
    for batch in batches:
        held += batch
        size += len(batch) * footprint(batch[0])
        if size > PART_BYTES:
            break
    else:
        return iter([(held, others)] if held else [])
    spool = Spool()
    divided = _divided(chain(batched(held), batches), spool)
    held.clear()
    return zip(divided, _divided(batched(others), spool))


def _divided(batches: Iterable[list[Item]], spool: Spool) -> list[Chunked[Item]]:
    """Write the items to `spool`, divided by the hash of their keys, and return the parts."""
    tapes = [Tape(spool) for _ in range(_PARTS)]
    waiting: list[list[Item]] = [[] for _ in tapes]

    def flush() -> None:
        for tape, items in zip(tapes, waiting):
            if items:
                tape.append(items)
                items.clear()

    size = 0
    for batch in batches:
        for item in batch:
            waiting[hash(item[:1]) % _PARTS].append(item)  # a tuple's hash scatters integers
        size += len(batch) * footprint(batch[0])
        if size > PART_BYTES // 2:
            flush()
            size = 0
    flush()
    return [tape.map(lambda items: list(zip(*map(tupled, zip(*items))))) for tape in tapes]


def first_repeat(values: Iterable[Hashable]) -> tuple[int, int] | None:
    """Find the first value that equals an earlier value.

    Returns the index of the repeat and the index of the earlier value, or None if all values
    differ.
    """
    repeats = []
    for part, _ in parts((value, place) for place, value in enumerate(values)):
        first: dict[Hashable, int] = {}
        for value, place in part:
            if first.setdefault(value, place) != place:
                repeats.append((place, first[value]))
                break
    return min(repeats, default=None)


def lookup_many(names: Iterable[Hashable], known: Iterable[Item]) -> Iterator[Any]:
    """Yield `dict(known).get(name, ABSENT)` for each of `names`, in bounded memory.

    After the last name it yields ABSENT without end, so zip the result with something finite. A
    name that is None is not looked up and gives ABSENT. `known` is read only if some name is looked
    up.
    """

    def found() -> Iterator[Item]:
        asked = ((name, place) for place, name in enumerate(names) if name is not None)
        for part, others in parts(asked, known):
            values = {name: ABSENT for name, _ in part}
            values.update(pair for pair in others if pair[0] in values)
            yield from ((at, values[name]) for name, at in part if values[name] is not ABSENT)

    done = 0
    for place, value in chain.from_iterable(sort(batched(found()), tuple[int, Any], int)):
        yield from repeat(ABSENT, place - done)
        yield tuple(value) if type(value) is list else value
        done = place + 1
    yield from repeat(ABSENT)
