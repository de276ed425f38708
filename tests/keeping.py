"""Making a few rows count as many, and looking into the cache folder."""

import os
from pathlib import Path

LOW_THRESHOLDS = {
    "pbranch.sql.working_copy.workspace.MIN_ROWS": 20,
    "pbranch.sql.working_copy.mirror._LARGE": 10,
    "pbranch.sql.transaction.capture.MANY": 10,
    "pbranch.rowmap.bulk.CHUNK_BYTES": 4000,
    "pbranch.storage.leaf_cache.MAX_BYTES": 20_000,
    "persistence.garbage.STEP": 2,
}
LOWERING = "".join(
    f"import {name.rpartition('.')[0]}; {name} = {value}\n"
    for name, value in LOW_THRESHOLDS.items()
)
"""The same, as the start of a program."""


def lower_thresholds(patch, cache):
    patch.setenv("PBRANCH_CACHE", str(cache))
    for name, value in LOW_THRESHOLDS.items():
        patch.setattr(name, value)


def copies():
    """The kept copies, at rest and in use."""
    return sorted(Path(os.environ["PBRANCH_CACHE"]).glob("*/*/copy"))


def is_in_use(copy):
    return copy.parent.suffix == ".taken"


def cut(fraction):
    def damage(file):
        os.truncate(file, int(file.stat().st_size * fraction))

    return damage


def overwrite(file):
    before = file.stat()
    file.write_bytes(b"\xff" * before.st_size)
    os.utime(file, ns=(0, before.st_mtime_ns + 10**9))  # the clock may not have ticked since


DAMAGE = {"deleted": os.remove, "emptied": cut(0), "cut": cut(0.55), "overwritten": overwrite}
