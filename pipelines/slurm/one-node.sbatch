#!/bin/bash
# Any stpdask command on one node. It takes its cores and memory from the allocation.
#   sbatch pipelines/slurm/one-node.sbatch decompose scan.tif scan.stp.zarr --block 8x8 --rank 200
# A pre-empted job is queued again and continues from its finished work; after a time-out, submit it again.
#SBATCH --job-name=stpdask
#SBATCH --cpus-per-task=16
#SBATCH --mem=16G
#SBATCH --time=04:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
exec stpdask "$@"
