# Any Slurm cluster: the default account and partition, and the environment that `submit` ran in.
time: "3:00:00"
nodes: 1
cpus: 4
memory: 6G
