"""RLlib's PPO, with an env runner and a learner that keep every batch as arrays."""
