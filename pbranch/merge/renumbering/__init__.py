"""Bringing a merge's three snapshots under one numbering, so that equal keys mean the same row.

Start with `numbering.py`, which runs the steps. `tables.py` pairs each table's rows by origin,
`equal_rows.py` joins rows that count as one because their values are equal, and `clashes.py` asks
the resolver about different rows that want the same key.
"""
