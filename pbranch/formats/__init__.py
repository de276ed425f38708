"""Reading and writing users' files and data frames.

Start with `importing.py` or `exporting.py`, which choose the format. Every format but SQLite is
first read into a *sheet*: the cells of one table as the file has them. `sheets/` has the rules that
turn a sheet into a table, whatever its format was.
"""
