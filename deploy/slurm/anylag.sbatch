#!/bin/bash
# One agent to a task: sbatch anylag.sbatch 'shards/{rank}.csv' [OPTIONS]
# Without {rank} in its name, every task reads the whole file and keeps its part.
# First load your site's MPI, and install anylag and mpi4py without the mpi extra.
#SBATCH --job-name=anylag
#SBATCH --ntasks=8
#SBATCH --cpus-per-task=1
#SBATCH --time=00:15:00
set -euo pipefail

srun --kill-on-bad-exit anylag run "$@" --transport mpi --out "anylag-runs/$SLURM_JOB_ID"
