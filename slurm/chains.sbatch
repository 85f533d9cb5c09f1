#!/usr/bin/env bash
# An array with one chain to a task, written to RUN.tasks/chain-N. `slurm/submit` adds the merge.
#   sbatch --array=0-3 slurm/chains.sbatch RUN FILE... [options of dpcmpi fit]
# It helps --preset lattice and paper only. The layered default runs 8 chains for the cost of one,
# so give that model its ranks in one job, with fit.sbatch.
# Give --draws: one chain alone takes much longer to show that it has converged.
#SBATCH --job-name=dpcmpi-chains
#SBATCH --ntasks=4
#SBATCH --time=12:00:00
#SBATCH --signal=USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append
set -u
export SLURM_MPI_TYPE=${SLURM_MPI_TYPE:-pmi2} # pmix for Open MPI
export DPCMPI_STOP_MARK=$PWD/.dpcmpi-stopped-$SLURM_JOB_ID
run=${1%/} chain=${SLURM_ARRAY_TASK_ID:?submit this with --array}

srun --kill-on-bad-exit=1 dpcmpi fit --resume "${@:2}" --chains=1 --first-chain="$chain" --out="$run.tasks/chain-$chain"
status=$?
# When the first rank exits srun kills the others, and may report that in place of their status.
rm -- "$DPCMPI_STOP_MARK" 2>/dev/null && status=75
# 75: USR1 gave warning of the time limit, and the chain is saved. Queue up to carry on.
((status == 75)) && scontrol requeue "${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID"
exit "$status"
