"""The one mutable pointer, and the journal, checkpoints and nodes that keep it in a file."""
