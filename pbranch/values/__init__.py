"""Immutable values and the pure functions on them: rows, tables, snapshots, commits and diff."""
