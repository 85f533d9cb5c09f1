#!/usr/bin/env bash
# Merge the tasks of an array. The arguments are those of `dpcmpi merge`:
#   sbatch --dependency=afterany:ARRAY_ID slurm/merge.sbatch run.tasks/chain-{0..3} -o run
# With afterany a failed task is named in this job's log, where afterok would leave it queued.
#SBATCH --job-name=dpcmpi-merge
#SBATCH --ntasks=4
#SBATCH --time=2:00:00
export SLURM_MPI_TYPE=${SLURM_MPI_TYPE:-pmi2} # pmix for Open MPI

exec srun --kill-on-bad-exit=1 dpcmpi merge "$@"
