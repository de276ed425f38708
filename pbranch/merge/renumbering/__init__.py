"""Giving the rows of two sides one numbering, where both drew the same generated key.

Start with `numbering.py`.
"""
