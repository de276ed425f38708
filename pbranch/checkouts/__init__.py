"""Reading and changing a checkout: a plain SQLite file that another program may be using.

In this package, "the file" is the checkout, and "its program" is whatever else uses it. pbranch
stores nothing of its own in the file. Start with `links.py`, which says what the pbranch file
remembers about a checkout, then read `read_and_apply.py`.
"""
