"""Request rates by pair of zones and time, and how they vary. Start at `estimate.py`."""
