"""A sweep on disk, and the state of each trial. Start at `folder.py`."""
