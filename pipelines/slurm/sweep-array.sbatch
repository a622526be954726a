#!/bin/bash
# One sweep over a job array. Each task takes the runs that no other has claimed; the last writes the report.
#   sbatch --array=1-8 pipelines/slurm/sweep-array.sbatch configs/rate-distortion.yaml
#SBATCH --job-name=stpdask-sweep
#SBATCH --array=1-4
#SBATCH --cpus-per-task=4
#SBATCH --mem=8G
#SBATCH --time=04:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
exec stpdask sweep "$@"
