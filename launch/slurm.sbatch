#!/bin/bash
# Cross-validates on a Slurm cluster. Arguments go to `sleepfc train`, and the workdir must be on a shared disk.
#
# Several hosts in one job share out the folds:
#   sbatch --nodes=5 launch/slurm.sbatch --config sleep_edf_20 --config.data.dir=DATA --workdir RUN
# Or a job for each fold:
#   sbatch --array=0-19 launch/slurm.sbatch --config sleep_edf_20 --config.data.dir=DATA --workdir RUN
#
# Whoever finishes last pools the results. After pre-emption or a time limit, submit the same command to resume.
#
#SBATCH --job-name=sleepfc
#SBATCH --ntasks-per-node=1
#SBATCH --gpus-per-node=1
#SBATCH --cpus-per-task=4
#SBATCH --mem=16G
#SBATCH --time=24:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --signal=TERM@120
set -euo pipefail

# Each task stops at once if JAX finds no accelerator. Set this to 0 to train on a partition without one.
export SLEEPFC_REQUIRE_ACCELERATOR="${SLEEPFC_REQUIRE_ACCELERATOR:-1}"

if [[ -n "${SLURM_ARRAY_TASK_ID:-}" ]]; then
    exec srun sleepfc train --folds "$SLURM_ARRAY_TASK_ID" "$@"
fi
# Under Slurm, JAX gives each task one GPU. For more on a node, raise --ntasks-per-node with --gpus-per-node.
exec srun sleepfc train --distributed "$@"
