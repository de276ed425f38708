"""The line protocols, the command line and the SQLAlchemy dialect.

Each parses, calls the library, and prints. Start with `protocol/branches.py` or `cli/main.py`.
"""
