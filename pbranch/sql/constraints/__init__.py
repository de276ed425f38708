"""Finding the constraints that a change breaks, at a cost that follows the size of the change.

Start with `checker.py`. `table_rules.py` says which rows a check must look at.
"""
