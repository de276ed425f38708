"""The SQLite file: a journal, checkpoints and nodes, as bytes and ids.

It knows nothing of tables or branches. Start with `format.py`, then read `file.py`.
"""
