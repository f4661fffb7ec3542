"""Starting Ray, on this machine or on Slurm. It knows nothing about RL.

Start at `ray_cluster.py` for Ray, and at `batch_script.py` and `slurm.py` for jobs.
"""
