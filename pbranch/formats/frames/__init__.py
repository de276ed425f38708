"""Typed columns: Arrow streams, pandas frames and Parquet files."""
