"""The SQLite database that holds a snapshot's rows, and the cache that keeps it between processes.

Start with `mirror.py`: a `Mirror` owns one working copy. `workspace.py` decides where that lives.
"""
