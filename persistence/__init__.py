"""The SQLite file: a journal, checkpoints and nodes, as bytes and ids.

This package is internal to pbranch, and knows nothing of rows, tables or branches.
"""
