"""Which table, column or row is the same one. Diff, merge, history and import all ask here.

Start with `counterparts.py` and `keys.py`, which answer from the definitions. `keyless.py` and
`rename_detection.py` go by the values. `table_replacement.py` writes the answers into a table that
was made afresh.
"""
