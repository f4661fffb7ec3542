"""From zone values to prices, dispatch and relocation. Start at `feedback.py`."""
