"""The same row in a table with a key."""

from pbranch.values.identity.counterparts import counterparts
from pbranch.values.schema import Column, Schema


def same_key(a: Schema, b: Schema) -> bool:
    """Does a key name the same row under both definitions?"""
    if a is b or not (a.key or b.key):
        return True
    matched = counterparts(a.columns, b.columns)
    return len(a.key) == len(b.key) and all(
        matched.get(mine.id) is other and _comparable(mine) == _comparable(other)
        for mine, other in zip(a.key_columns, b.key_columns)
    )


def _comparable(column: Column) -> str:
    return "INTEGER" if column.affinity == "NUMERIC" else column.affinity
