"""Starting Ray, on this machine or on Slurm."""
