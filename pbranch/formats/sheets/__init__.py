"""From a grid of cells to a table, whatever file it was in: its header, types and key."""
