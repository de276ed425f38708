"""Typed columns: Arrow streams, pandas frames and Parquet files.

Start with `from_frame.py` or `from_parquet.py` for reading, and `to_frame.py` for writing.
"""
