"""Turning a sheet into a table, whatever file it came from: finding its header, types and key.

Start with `sheet.py` for the sheet itself, then read `sheet_import.py`. Throughout this package, a
column's `place` is its index in the sheet, a `raw` cell is a cell as the file has it, and `note` is
the function that gives the user a notice.
"""
