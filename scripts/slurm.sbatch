#!/bin/bash
# sbatch scripts/slurm.sbatch CORPUS TOKENIZER RUN_FOLDER [--KEY VALUE ...]
# All three paths must be on a shared file system. When the job is preempted or nears its time
# limit, it saves a checkpoint, is requeued, and resumes later.
#SBATCH --job-name=mixmix
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=8
#SBATCH --gpus-per-node=8
#SBATCH --cpus-per-task=8
#SBATCH --time=24:00:00
#SBATCH --signal=TERM@300
#SBATCH --requeue
#SBATCH --open-mode=append

# Keep this shell alive on SIGTERM, or SLURM kills the tasks before they save a checkpoint.
trap : TERM

# When one task ends, the others have five minutes to close their logs before they are killed.
srun --kill-on-bad-exit=0 --wait=300 --cpus-per-task="$SLURM_CPUS_PER_TASK" \
  mixmix train --config multi_gpu.yaml \
  --data.path "$1" --data.tokenizer "$2" --out "$3" --cache "$3-cache" \
  --trainer.num_nodes "$SLURM_JOB_NUM_NODES" --trainer.devices "$SLURM_NTASKS_PER_NODE" "${@:4}"
status=$?

# 143 means stopped by SIGTERM. A job that was cancelled or requeued is no longer RUNNING.
if ((status == 143)) && [[ $(squeue --noheader --jobs "$SLURM_JOB_ID" --format %T) == RUNNING ]]; then
  scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
