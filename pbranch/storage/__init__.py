"""The pointer to the current state, and the journal, checkpoints and nodes that store that state.

Start with `store.py`, through which every write goes. `draft.py` has the changes that a write can
make, and `disk.py` stores them.
"""
