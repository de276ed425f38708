"""From a grid of cells to a table, whatever file it was in: its header, types and key.

Start with `sheet.py` for the grid, then read `sheet_import.py`.
"""
