"""Carrying out one run: `run.py` from start to finish, and `loop.py` its PPO iterations."""
