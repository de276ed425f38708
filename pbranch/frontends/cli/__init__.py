"""The command line. Start with `main.py`, which finds each verb's module."""
