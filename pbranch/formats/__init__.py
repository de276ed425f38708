"""Reading and writing users' files and data frames, and showing changes to a reader."""
