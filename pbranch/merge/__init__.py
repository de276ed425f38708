"""The three-way merge, as pure functions: three snapshots in, one out.

Start with `three_way.py`, whose `merge` is the one entry point. `sides.py` chooses the three
snapshots for a merge of branches, a revert or a cherry-pick.
"""
