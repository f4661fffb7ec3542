"""Freezing users' classes as source text, and running that text anywhere. Start at `code.py`."""
