"""Solve from Python on workers that dask-jobqueue submits to Slurm. Needs distsolve[jobqueue].

python scripts/jobs/slurm_cluster.py points.zarr result.zarr --gamma 5 --interface ib0

This process is the scheduler and the driver, so run it where it can reach the compute nodes.
Run the same line again to go on from the last checkpoint.
"""

from argparse import ArgumentParser

from dask_jobqueue import SLURMCluster
from distributed import Client

import distsolve


def main() -> None:
    parser = ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("points")
    add("out")
    add("--gamma", type=float, required=True)
    add("--interface", required=True, help="the network interface that joins the nodes")
    add("--jobs", type=int, default=4, help="Slurm jobs, each one worker")
    add("--cores", type=int, default=16, help="for each job")
    add("--memory", default="64GB", help="for each job")
    add("--walltime", default="04:00:00")
    add("--scratch", default="/tmp", help="a folder on each node's own disk")
    args = parser.parse_args()

    cluster = SLURMCluster(
        cores=args.cores,
        processes=1,
        memory=args.memory,
        walltime=args.walltime,
        interface=args.interface,
        local_directory=args.scratch,
        worker_extra_args=["--no-dashboard"],
        scheduler_options={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    )
    with cluster, Client(cluster) as client:
        # Blocks go to the workers that are there when the solve starts.
        cluster.scale(jobs=args.jobs)
        client.wait_for_workers(args.jobs)
        graph = distsolve.knn_graph(args.points, client=client)
        result = distsolve.solve(
            args.points,
            graph,
            args.gamma,
            client=client,
            out=args.out,
            resume=True,
            scratch=args.scratch,
        )
    print(result)


if __name__ == "__main__":
    main()
