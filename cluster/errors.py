"""The error for a cluster that cannot be started or asked."""


class ClusterError(OSError):
    """Ray or Slurm failed. The message says which, and gives their own words."""


class NoAnswerError(ClusterError):
    """Slurm was too busy, or out of reach. It may still have done what it was asked."""
