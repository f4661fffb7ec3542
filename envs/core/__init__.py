"""What every problem is made of. Start at `model.py`, the count-space MDP."""
