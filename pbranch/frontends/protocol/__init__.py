"""The line protocols. Other programs compare their replies byte for byte."""
