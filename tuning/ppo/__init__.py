"""RLlib's PPO, with an env runner and a learner that keep every batch as arrays.

Start at `algorithm.py`. `builtin.py` runs the same module under RLlib's unmodified algorithms.
"""
