#!/bin/bash
# A small job that holds the scheduler, and submits the workers that a profile describes.
#   sbatch pipelines/slurm/many-nodes.sbatch configs/clusters/slurm.yaml compress scan.tif scan.stp.zarr
# Its time must cover the workers' wait in the queue as well as the work.
#SBATCH --job-name=stpdask
#SBATCH --cpus-per-task=1
#SBATCH --mem=2G
#SBATCH --time=08:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
profile=${1:?usage: sbatch many-nodes.sbatch PROFILE.yaml COMMAND ARGUMENTS...}
shift
# The workers' jobs inherit this environment, and must not take this job's size for their own.
unset SLURM_MEM_PER_NODE SLURM_MEM_PER_CPU SLURM_CPUS_PER_TASK
exec stpdask "$@" --cluster "$profile"
