"""Trainable policies, as plain torch modules that need no Ray.

`base.py` says what PPO needs of one, `paper.py` is `cp-drl`, and `trainable.py` is for users' own.
"""
