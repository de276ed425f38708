"""Finding out what an SQL transaction wrote, and putting that on the branch.

Start with `writes.py`, which calls `capture.py` during the transaction and `publish.py` after it.
"""
