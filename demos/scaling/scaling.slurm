#!/bin/bash
# Submit from the checkout, in an environment that has DOLFINx and sdg_dolfinx:  sbatch demos/scaling/scaling.slurm
#SBATCH --job-name=sdg-scaling
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=32
#SBATCH --exclusive
#SBATCH --time=01:00:00

set -euo pipefail

# One rank compiles the forms and the others load them, so the cache must be on a file system that all nodes share.
export XDG_CACHE_HOME="$PWD/results/cache"

ranks=()
for ((count = 8; count <= SLURM_NTASKS; count *= 2)); do ranks+=("$count"); done

python demos/scaling --ranks "${ranks[@]}" --size 2048 --weak-size 320 \
    --launcher "srun --ntasks={ranks} --cpu-bind=cores" --output "results/scaling-$SLURM_JOB_ID"
