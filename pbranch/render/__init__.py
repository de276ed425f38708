"""Showing changes and conflicts as text, HTML or CSV.

Start with `description.py`, which says once what is shown and in what order. The other modules
only lay that out.
"""
