"""Finding the constraints that a change breaks, at the cost of that change.

Start with `checker.py`. `table_rules.py` says which rows a check must look at.
"""
