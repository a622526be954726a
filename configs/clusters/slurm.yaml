# stpdask decompose SRC STORE --rank 200 --cluster configs/clusters/slurm.yaml [--dry-run]
system: slurm
jobs: 4
wait: 2h
options:  # passed to dask_jobqueue.SLURMCluster
  cores: 8
  processes: 8
  memory: 16GB
  walltime: 02:00:00
  # queue: batch
  # account: my-project
  # interface: ib0
