"""Training on RLlib, evaluation, and sweeps on Tune.

Start at `trainer/run.py`, which takes one run from its settings to its evaluation.
"""

import envs  # noqa: F401 (it makes the modules of earlier releases importable)
