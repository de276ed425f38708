"""What each verb does from start to end: merge, import, sync, pull, undo, restore and the rest.

An operation takes an open database, its store, or the draft of a write, and returns plain values.
Each module is named for its verbs. Start with `refs.py`, then read `merge.py`.
"""
