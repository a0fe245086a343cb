#!/bin/bash
# A dask scheduler, a worker for each task, and one distsolve command, in one Slurm job:
#
#     INTERFACE=ib0 sbatch scripts/jobs/slurm.sh cluster points.zarr --gamma 5 --out result.zarr
#
# Submit it from a shared folder, with distsolve on PATH. Near the time limit it saves a checkpoint
# and exits with 143. Submit the same line again to go on from there.
#
#SBATCH --job-name=distsolve
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=16
#SBATCH --time=04:00:00
# The job outlives any node but the first, which runs this script.
#SBATCH --no-kill
# "B:" signals this shell alone, so the workers stay up while the checkpoint is written.
#SBATCH --signal=B:TERM@300
set -eu

: "${INTERFACE:?name the network interface that joins the nodes, such as ib0}"
scratch=${LOCAL_SCRATCH:-${TMPDIR:-/tmp}}
scheduler_file=$PWD/scheduler-$SLURM_JOB_ID.json
common=(--scheduler-file "$scheduler_file" --interface "$INTERFACE"
    --no-dashboard --dashboard-address 127.0.0.1:0)
# distsolve runs a thread on each core itself.
export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1
export DASK_LOGGING__DISTRIBUTED=warning
# How long the command waits for the scheduler, whose imports may come from a slow file system.
export DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT=120s

rm -f "$scheduler_file"  # A requeued job keeps its number.
dask scheduler "${common[@]}" --port 0 &
scheduler=$!
srun --cpus-per-task="$SLURM_CPUS_PER_TASK" --no-kill --kill-on-bad-exit=0 --wait=0 \
    dask worker "${common[@]}" --nthreads "$SLURM_CPUS_PER_TASK" \
    --local-directory "$scratch" --death-timeout 120 &
workers=$!

stop() {
    # Asked this way, the workers end quietly. The signal is for those that do not answer.
    local ask='import sys, distributed; distributed.Client(scheduler_file=sys.argv[1]).shutdown()'
    [ -f "$scheduler_file" ] && timeout 30 python -c "$ask" "$scheduler_file" &&
        timeout 15 tail --pid="$workers" -f /dev/null
    kill "$workers" "$scheduler" 2>/dev/null || true
    wait
    rm -f "$scheduler_file"
}
trap stop EXIT

# In the background, since bash runs no trap while it waits for a foreground command.
distsolve "$@" --scheduler-file "$scheduler_file" --wait-workers "$SLURM_NTASKS" \
    --scratch "$scratch" --resume &
command=$!
trap 'kill -TERM "$command"' TERM
# A signal ends the first wait at once. The second lasts until the checkpoint is written.
wait "$command" || wait "$command"
