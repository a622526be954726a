# Jobs come and go with the work. Each worker retires before its walltime, and another takes its place.
system: slurm
jobs: {minimum: 1, maximum: 16}
wait: 2h
options:
  cores: 8
  processes: 8
  memory: 16GB
  walltime: 01:00:00
  worker_extra_args: [--lifetime, 50m, --lifetime-stagger, 4m]
