"""A snapshot that stays readable, whatever any process collects."""

from typing import NamedTuple

from pbranch.model.snapshot import SnapshotValue


class PinnedSnapshot(NamedTuple):
    """A snapshot, with what keeps its stored nodes from the collector."""

    snapshot: SnapshotValue
    keep: object
