"""A sweep's results over seeds, each beside its bound. Start at `summary.py`."""
