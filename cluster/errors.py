"""The error for a cluster that cannot be started or asked."""


class ClusterError(OSError):
    """Ray or Slurm failed. The message says which, and gives their own words."""
