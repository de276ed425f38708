"""Plain SQLite files that are tied to a branch, with nothing of ours in them."""
