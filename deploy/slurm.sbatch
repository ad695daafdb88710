#!/bin/sh
# The driver and its scheduler. Submit it from the checkout, with the package's environment active.
#SBATCH --job-name=hmirt
#SBATCH --cpus-per-task=2
#SBATCH --mem=4G
#SBATCH --time=24:00:00
#SBATCH --signal=B:TERM@120
#SBATCH --requeue
#SBATCH --open-mode=append

export DASK_HMIRT__WAIT_FOR_WORKERS="${DASK_HMIRT__WAIT_FOR_WORKERS:-6h}"
exec python "${HMIRT_DEPLOY:-deploy}/slurm.py" "$@"
