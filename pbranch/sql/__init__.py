"""SQL runs in a working copy: an in-memory SQLite database that follows a snapshot."""
