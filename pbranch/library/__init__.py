"""The public handles: databases, branches, tables and transactions."""
