"""Reading and changing a plain SQLite file that another program is using.

The file has nothing of ours in it. Start with `links.py`, which says what is remembered of one,
then read `read_and_apply.py`.
"""
