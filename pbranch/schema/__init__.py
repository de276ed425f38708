"""Definitions of tables, indexes, views and triggers, read by asking a scratch SQLite database.

Nothing here holds rows. Start with `definitions.py` for the types, then `ddl.py` for the reading.
"""
