#!/bin/bash
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --signal=B:TERM@120

id=${SLURM_ARRAY_JOB_ID:-$SLURM_JOB_ID}${SLURM_ARRAY_TASK_ID:+_$SLURM_ARRAY_TASK_ID}
store=@STORES@/$SLURM_CLUSTER_NAME-$id

# Slurm ends the job when this shell ends, so pass SIGTERM on and wait for the save.
trap 'again=1; kill -TERM $! 2> /dev/null' TERM
@RUN@ --store "$store" --resume @ARGUMENTS@ &
while again=; wait $!; status=$?; [ "$again" ]; do :; done

# 75 means saved. A job in any other state was cancelled, or Slurm is requeuing it already.
if [ $status = 75 ] && [[ $(squeue --noheader --jobs "$id" --format %T) =~ ^(RUNNING|SIGNALING)$ ]]; then
    scontrol requeue "$id"
fi
exit $status
