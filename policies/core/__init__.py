"""What a policy, a method and a bound are, and tools that all share. Start at `policy.py`."""
