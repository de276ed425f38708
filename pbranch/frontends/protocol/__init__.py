"""The line protocols, whose replies other programs compare byte for byte.

Start with `branches.py`.
"""
