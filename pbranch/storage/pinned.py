"""A snapshot that stays readable, whatever any process collects."""

from typing import NamedTuple

from pbranch.model.snapshot import SnapshotValue


class PinnedSnapshot(NamedTuple):
    """A snapshot, with the object whose lease protects its nodes from garbage collection."""

    snapshot: SnapshotValue
    keep: object
