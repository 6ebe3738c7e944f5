#!/bin/bash
# Cross-validates on a Slurm cluster. The arguments go to `sleepfc train`, or to `sleepfc study` if the first is `study`.
# The workdir must be on a shared disk.
#
# Several hosts in one job share out the folds:
#   sbatch --nodes=5 launch/slurm.sbatch --config sleep_edf_20 --config.data.dir=DATA --workdir RUN
# Or a job for each fold:
#   sbatch --array=0-19 launch/slurm.sbatch --config sleep_edf_20 --config.data.dir=DATA --workdir RUN
# A study works in both ways:
#   sbatch --nodes=40 launch/slurm.sbatch study sleepfc_ablation --config sleep_edf_20 --config.data.dir=DATA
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

command=train
if [[ "${1:-}" == study ]]; then
    command=study
    shift
fi

# Not every version of srun inherits --cpus-per-task. The other two flags stop a cluster's own defaults from
# ending the remaining tasks when the first one exits.
launch=(srun --cpus-per-task="${SLURM_CPUS_PER_TASK:-4}" --wait=0 --kill-on-bad-exit=0 sleepfc "$command")

if [[ -n "${SLURM_ARRAY_TASK_ID:-}" ]]; then
    exec "${launch[@]}" --folds "$SLURM_ARRAY_TASK_ID" "$@"
fi
# Under Slurm, JAX gives each task one GPU. For more on a node, raise --ntasks-per-node with --gpus-per-node.
exec "${launch[@]}" --distributed "$@"
