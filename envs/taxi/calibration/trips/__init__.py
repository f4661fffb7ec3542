"""Reading trip records, and dropping those that do not count. Start at `scan.py`."""
