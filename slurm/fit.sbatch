#!/usr/bin/env bash
# One fit on any number of nodes. The arguments are those of `dpcmpi fit`:
#   sbatch --nodes=2 --ntasks=64 slurm/fit.sbatch casts/*.gz -o run
# Submit it from the environment in which dpcmpi is installed. Flags of sbatch win over these lines.
#SBATCH --job-name=dpcmpi
#SBATCH --ntasks=16
#SBATCH --time=12:00:00
#SBATCH --signal=USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append
set -u
export SLURM_MPI_TYPE=${SLURM_MPI_TYPE:-pmi2} # pmix for Open MPI
export DPCMPI_STOP_MARK=$PWD/.dpcmpi-stopped-$SLURM_JOB_ID

srun --kill-on-bad-exit=1 dpcmpi fit --resume "$@"
status=$?
# When the first rank exits srun kills the others, and may report that in place of their status.
rm -- "$DPCMPI_STOP_MARK" 2>/dev/null && status=75
# 75: USR1 gave warning of the time limit, and the chains are saved. Queue up to carry on.
((status == 75)) && scontrol requeue "$SLURM_JOB_ID"
exit "$status"
