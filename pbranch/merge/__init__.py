"""Merging, as pure functions: three snapshots in, one out."""
