"""Reading and writing users' files: CSV, TSV, JSON, JSON Lines and plain SQLite."""
