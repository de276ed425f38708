"""Merging definitions: names first, then columns and constraints, then indexes, views and triggers.

Start with `definitions.py`, which takes those steps in order.
"""
