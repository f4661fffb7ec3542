"""What every problem is made of. Start at `model.py`, the count-space MDP.

`definition.py` and `defined_model.py` are what users' tables and simulators share.
"""
