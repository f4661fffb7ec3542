"""The trained methods for tabular problems. Start at `direct.py`, which is `cp-direct`."""
