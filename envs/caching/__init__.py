"""Keeping compiled code between processes. Start at `kernels.py`."""
