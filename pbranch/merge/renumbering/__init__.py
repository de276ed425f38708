"""Bringing a merge's three snapshots under one numbering, so that equal keys mean the same row.

Start with `numbering.py`. It has `tables.py` pair each table's rows by origin, `equal_rows.py` join
those that are one by their values, and `clashes.py` ask about those that want the same key.
"""
