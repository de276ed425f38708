"""Finding equal items among more than fit in memory, by dividing them into parts that do."""

from collections.abc import Hashable, Iterable, Iterator
from itertools import chain, repeat
from typing import Any

from pbranch.memory.external_sort import Item, sort
from pbranch.memory.footprint import footprint
from pbranch.memory.spool import ABSENT, Chunked, Spool, Tape, batched, tupled

PART_BYTES = 32 << 20
"""Roughly the memory of the items that are held at once."""
_PARTS = 251


def parts(
    items: Iterable[Item], others: Iterable[Item] = ()
) -> Iterator[tuple[Iterable[Item], Iterable[Item]]]:
    """Divide both so that items with equal firsts meet in one part, in the order they came in.

    A part's `items` can be read twice. If there is only one part, `others` is handed on unread.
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
    """The place of the first value that an earlier one equals, and the place of that one."""
    repeats = []
    for part, _ in parts((value, place) for place, value in enumerate(values)):
        first: dict[Hashable, int] = {}
        for value, place in part:
            if first.setdefault(value, place) != place:
                repeats.append((place, first[value]))
                break
    return min(repeats, default=None)


def looked_up(names: Iterable[Hashable], known: Iterable[Item]) -> Iterator[Any]:
    """What `dict(known)` has for each name, and then ABSENT without end.

    None is not looked for, and `known` is read only if something is.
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
