"""Reading and writing formats with typed columns: Arrow, pandas, Polars and Parquet.

Start with `from_frame.py` or `from_parquet.py` for reading, and `to_frame.py` for writing. The
libraries are optional and are imported on first use, so their objects are annotated as `Any`.
"""
