"""The `sqlite3.Connection` that users get, and what happens around each of its statements.

Start with `runner.py`. `dbapi.py` has the classes that users see.
"""
