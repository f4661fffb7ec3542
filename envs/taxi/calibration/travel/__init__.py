"""Distances and travel times between zones. Start at `durations.py`."""
