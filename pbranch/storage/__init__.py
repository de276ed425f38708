"""The one mutable pointer, and the journal, checkpoints and nodes that keep its state in a file.

Start with `store.py`, through which every write goes. `draft.py` has the changes that a write can
make, and `disk.py` stores them.
"""
