"""Immutable values and the pure functions on them: rows, tables, snapshots, diff and merge."""
