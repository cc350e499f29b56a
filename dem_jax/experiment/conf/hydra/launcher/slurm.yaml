# One Slurm array task for each cell, through submitit. The working folder and the environment must be on a shared disk.
defaults:
  - submitit_slurm

partition: null
cpus_per_task: 2
mem_gb: 4
timeout_min: 60
array_parallelism: 64
