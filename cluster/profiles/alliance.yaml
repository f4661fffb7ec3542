# The clusters of the Digital Research Alliance of Canada. Add your allocation with
# --slurm account=def-NAME or SBATCH_ACCOUNT, and name the modules that your virtual environment
# was made with. The scheduler picks the partition, and jobs of up to three hours may run on the
# most nodes.
time: "3:00:00"
nodes: 1
cpus: 16
memory: 24G
# A user may have 1,000 jobs waiting or running, and each task of an array counts as one.
max_tasks: 250
modules: [StdEnv/2023, gcc, python/3.11, arrow]
