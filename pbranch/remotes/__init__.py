"""Exchanging commits with another file, a folder, an object store or a web server.

Start with `transfer.py`, which has the steps of a fetch and a push. `peers.py` hides the kind of
remote from it.
"""
