"""Typed columns: Arrow streams, pandas frames and Parquet files.

Start with `from_frame.py` for reading, or `to_frame.py` for writing.
"""
