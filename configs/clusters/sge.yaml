system: sge
jobs: 4
wait: 2h
options:  # passed to dask_jobqueue.SGECluster
  cores: 8
  processes: 8
  memory: 16GB
  walltime: 02:00:00
  # SGE's names for memory and for the parallel environment differ from site to site.
  resource_spec: m_mem_free=2G
  job_extra_directives: [-pe smp 8]
