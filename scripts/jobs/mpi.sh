#!/bin/bash
# One distsolve command on a dask cluster that mpirun starts. Rank 0 is the scheduler, and each
# other rank is a worker:
#
#     INTERFACE=ib0 RANKS=9 scripts/jobs/mpi.sh cluster points.zarr --gamma 5 --out result.zarr
#
# Run it from a shared folder, with distsolve[mpi] on PATH. THREADS is the cores of each worker.
# On SIGTERM or Ctrl-C it saves a checkpoint. Run the same line again to go on from there.
set -eu

: "${INTERFACE:?name the network interface that joins the nodes, such as ib0}"
: "${RANKS:?give the number of MPI ranks, which is one more than the workers}"
scratch=${LOCAL_SCRATCH:-${TMPDIR:-/tmp}}
scheduler_file=$PWD/scheduler-$$.json
# distsolve runs a thread on each core itself.
export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1
export DASK_LOGGING__DISTRIBUTED=warning
# How long the command waits for the scheduler, whose imports may come from a slow file system.
export DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT=120s

rm -f "$scheduler_file"
# Open MPI would bind a rank to one core, whatever its threads. Many MPI libraries forbid the fork
# that dask's nanny needs. Under setsid, Ctrl-C leaves the workers up for the checkpoint.
setsid mpirun -np "$RANKS" --bind-to none -x PATH -x DASK_LOGGING__DISTRIBUTED \
    -x OMP_NUM_THREADS -x OPENBLAS_NUM_THREADS -x MKL_NUM_THREADS \
    dask-mpi --scheduler-file "$scheduler_file" --interface "$INTERFACE" \
    --no-dashboard --dashboard-address 127.0.0.1:0 --worker-class distributed.Worker \
    --nthreads "${THREADS:-1}" --local-directory "$scratch" >&2 &
cluster=$!

stop() {
    # Asked this way, the workers end quietly. The signal is for those that do not answer.
    local ask='import sys, distributed; distributed.Client(scheduler_file=sys.argv[1]).shutdown()'
    [ -f "$scheduler_file" ] && timeout 30 python -c "$ask" "$scheduler_file" &&
        timeout 15 tail --pid="$cluster" -f /dev/null
    kill "$cluster" 2>/dev/null || true
    wait
    rm -f "$scheduler_file"
}
trap stop EXIT

# In the background, since bash runs no trap while it waits for a foreground command.
setsid distsolve "$@" --scheduler-file "$scheduler_file" --wait-workers "$((RANKS - 1))" \
    --scratch "$scratch" --resume &
command=$!
trap 'kill -TERM "$command"' TERM INT
# A signal ends the first wait at once. The second lasts until the checkpoint is written.
wait "$command" || wait "$command"
