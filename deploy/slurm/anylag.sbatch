#!/bin/bash
# One agent to a task: sbatch anylag.sbatch 'shards/{rank}.csv' [OPTIONS]
# Without {rank} in its name, every task reads the whole file and keeps its part.
# First load your site's MPI, and install anylag and mpi4py without the mpi extra.
# pmix is for Open MPI. For MPICH, set SLURM_MPI_TYPE=pmi2.
#SBATCH --job-name=anylag
#SBATCH --ntasks=8
#SBATCH --cpus-per-task=1
#SBATCH --time=00:15:00
set -euo pipefail

srun --mpi="${SLURM_MPI_TYPE:-pmix}" --kill-on-bad-exit \
    anylag run "$@" --transport mpi --out "anylag-runs/$SLURM_JOB_ID"
