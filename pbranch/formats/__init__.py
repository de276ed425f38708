"""Reading and writing users' files and data frames.

Start with `importing.py` or `exporting.py`, which choose the format. The rules that all grids of
cells share are in `sheets/`.
"""
