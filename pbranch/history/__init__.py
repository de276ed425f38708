"""Reading history: the diff of two snapshots, blame, and the history of a row or table.

These are pure functions of the model. Start with `diff.py`, which the others build on.
"""
