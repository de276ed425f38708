"""The immutable values of a database: table, snapshot, commit and state.

Each is built of the one before. Start with `table.py`, and end with `state.py`.
"""
