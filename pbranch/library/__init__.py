"""The public classes. Each method checks its arguments, calls an operation, and wraps the result.

Start with `database.py`, then read `branch.py` and `table.py`. The functions here are not exported:
they give the front ends what they need of those classes' private parts.
"""
