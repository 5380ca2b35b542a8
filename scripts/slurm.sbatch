#!/bin/bash
# sbatch scripts/slurm.sbatch CORPUS TOKENIZER RUN_FOLDER
# All three must be on a file system that every node sees. Submit it again to continue the run.
#SBATCH --job-name=mixmix
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=8
#SBATCH --gpus-per-node=8
#SBATCH --cpus-per-task=8
#SBATCH --time=24:00:00
#SBATCH --signal=TERM@300
#SBATCH --requeue

srun --kill-on-bad-exit=1 mixmix train --config multi_gpu.yaml \
  --data.path "$1" --data.tokenizer "$2" --out "$3" --cache "$3-cache" \
  --trainer.num_nodes "$SLURM_JOB_NUM_NODES" --trainer.devices "$SLURM_NTASKS_PER_NODE"
