#!/usr/bin/env bash
# An array with one depth to a task, written to RUN.tasks/level-M. `slurm/submit` adds the merge.
#   sbatch --array=0-2 slurm/levels.sbatch RUN 0,100,500 FILE... [options of dpcmpi fit]
# Give --region, --period and --resolution, so that all levels have one grid.
# DPCMPI_AXIS=pressure or isopycnal changes what the levels are.
#SBATCH --job-name=dpcmpi-levels
#SBATCH --ntasks=4
#SBATCH --time=12:00:00
#SBATCH --signal=USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append
set -u
export SLURM_MPI_TYPE=${SLURM_MPI_TYPE:-pmi2} # pmix for Open MPI
export DPCMPI_STOP_MARK=$PWD/.dpcmpi-stopped-$SLURM_JOB_ID
IFS=, read -ra levels <<<"$2"
run=${1%/} level=${levels[${SLURM_ARRAY_TASK_ID:?submit this with --array}]}

srun --kill-on-bad-exit=1 dpcmpi fit --resume "${@:3}" "--${DPCMPI_AXIS:-depth}=$level" --out="$run.tasks/level-$level"
status=$?
# When the first rank exits srun kills the others, and may report that in place of their status.
rm -- "$DPCMPI_STOP_MARK" 2>/dev/null && status=75
# 75: USR1 gave warning of the time limit, and the chains are saved. Queue up to carry on.
((status == 75)) && scontrol requeue "${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID"
exit "$status"
