"""The methods that act on a relaxation's solution, with no training. Start at `planner.py`."""
