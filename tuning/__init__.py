"""Training on RLlib, evaluation, Tune sweeps and the run folder."""
