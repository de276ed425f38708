"""Which table, column or row is the same one. Diff, merge, history and import all ask here.

`counterparts` and `keys` answer from the definitions. `renames` and `keyless` go by the values.
`succession` writes the answers into a table that was made afresh, as its ids and row numbers.
"""
