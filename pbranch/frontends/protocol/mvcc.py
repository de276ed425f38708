"""The MVCC table's reference workload, whose result other implementations also compute."""

from collections.abc import Iterator
from itertools import islice

import pbranch

_MASK = (1 << 64) - 1


def _splitmix64(state: int) -> Iterator[int]:
    """Yield the pseudo-random 64-bit words of a SplitMix64 generator with the seed `state`."""
    while True:
        state = (state + 0x9E3779B97F4A7C15) & _MASK
        # The first multiplier is not the textbook one. The reference hashes need it as it is.
        word = ((state ^ state >> 30) * 0xBF58476D1CE4E7B5) & _MASK
        word = ((word ^ word >> 27) * 0x94D049BB133111EB) & _MASK
        yield word ^ word >> 31


def run_workload(table: pbranch.MVCCTable, seed: int, ops: int, keys: int, start: int = 0) -> None:
    """Run the operations numbered from `start` up to `ops`."""
    words = _splitmix64(seed)
    for r1, r2, r3 in islice(zip(words, words, words), start, ops):
        k, v, tag = r2 % keys, r3 % 10000, f"t{(r3 >> 32) % 16}"
        match r1 >> 60 & 7:
            case 0 | 1 | 2:
                table.insert(k, v, tag)
            case 3 | 4:
                table.update(k, v, tag)
            case 5:
                table.delete(k)
            case 6:
                table.get(k)
            case _:
                table.find(tag)
