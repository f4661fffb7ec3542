"""Where sweeps meet clusters: running one here, submitting one to Slurm, and showing either."""
