system: lsf
jobs: 4
wait: 2h
options:  # passed to dask_jobqueue.LSFCluster
  cores: 8
  processes: 8
  memory: 16GB
  walltime: 02:00
