"""Relaxations of the taxi problem: upper bounds and zone values. Start at `bounds.py`."""
