"""Excel and OpenDocument workbooks. Each reader gives grids, which are then read as CSV is.

Start with `reading.py` or `writing.py`.
"""
