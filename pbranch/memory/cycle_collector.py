"""Keeping Python's cycle collector out of bulk work."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager

_MANY = 10_000


@contextmanager
def paused_gc() -> Iterator[None]:
    """Turn off the cycle collector for the duration of the block.

    Rows form no cycles, yet the collector would walk them again and again as they pile up.
    """
    if not gc.isenabled():
        yield
        return
    try:
        gc.disable()
        yield
    finally:
        if gc.get_count()[0] > _MANY and not gc.get_freeze_count():
            # Move the new objects to the oldest generation. Otherwise each of the next collections
            # would walk all of them.
            gc.freeze()
            gc.unfreeze()
        gc.enable()
