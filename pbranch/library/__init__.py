"""The only mutable state: databases, branches and tables, and SQL working copies."""
