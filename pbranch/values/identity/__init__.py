"""Which table, column or row is the same one. Diff, merge, history and import all ask here."""
