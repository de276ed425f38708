"""Cells, the persistent trie that holds a table's rows, and walks over two or three tries.

Nothing here knows of columns or definitions. Start with `trie.py`, then read `rowdiff.py`.
"""
