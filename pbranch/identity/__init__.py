"""Which table, column or row is the same one. Diff, merge, history and import all ask here.

Start with `counterparts.py` and `keys.py`, which answer from the definitions. Numbered rows get
their origins in `inserts.py`, and `pairing.py` finds them by those. `keyless.py`, `likeness.py` and
`rename_detection.py` go by the values. `table_replacement.py` writes the answers into a table that
was made afresh.
"""
