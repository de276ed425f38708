"""Sorting, hashing and spooling of what does not fit in memory.

Nothing here knows of tables. Start with `spool.py`, on which the sort and the hash are built.
"""
