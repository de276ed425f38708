"""Storing, sorting and matching more items than fit in memory, by way of temporary files.

Nothing here knows of tables. Start with `spool.py`, on which `external_sort.py` and
`external_hash.py` are built.
"""
