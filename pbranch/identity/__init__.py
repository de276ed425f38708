"""Deciding which table, column or row of one version is the same one in another version.

Diff, merge, history and import all ask here. Start with `counterparts.py` and `keys.py`, which
answer from the definitions.

A *numbered* table has one integer key, or no key and so a hidden row number. Either integer is
called the row's *number*. As a number can be reused, such rows also have origins (see
`model/origins.py`). `inserts.py` gives rows their origins, `pairing.py` matches rows by origin, and
`references.py` makes foreign keys follow a row to a new number.

`keyless.py`, `likeness.py` and `rename_detection.py` recognise rows and columns by their values.
`table_replacement.py` applies the answers to a table that was created anew.
"""
