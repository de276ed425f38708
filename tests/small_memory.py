"""Bounds so low that a few dozen rows take every path of a table larger than memory."""

from contextlib import contextmanager

import pytest

BOUNDS = {
    "pbranch.memory.spool.MEMORY_BYTES": 300,
    "pbranch.memory.spool.BATCH_BYTES": 1500,
    "pbranch.memory.external_sort.RUN_BYTES": 4000,
    "pbranch.memory.external_hash.PART_BYTES": 3000,
    "pbranch.rowmap.bulk.CHUNK_BYTES": 15_000,
    "pbranch.formats.delimited.BATCH_ROWS": 7,
    "pbranch.formats.json_file.BATCH_ROWS": 7,
    "pbranch.formats.sheets.key_choice.BATCH_ROWS": 7,
}


@contextmanager
def small_memory():
    with pytest.MonkeyPatch.context() as patch:
        for name, bound in BOUNDS.items():
            patch.setattr(name, bound)
        yield
