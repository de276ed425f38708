"""Reading Excel and OpenDocument workbooks, and writing xlsx.

Start with `reading.py` or `writing.py`. The reader for each format gives a `Grid` of typed values
for each worksheet. `grid.py` turns a grid into a sheet of text, which is then imported as CSV is.
"""
