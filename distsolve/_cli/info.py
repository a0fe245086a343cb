"""``distsolve info``."""

from argparse import Namespace
from dataclasses import asdict
from typing import Any

import zarr

from distsolve._cli.progress import Progress
from distsolve._cli.report import Report
from distsolve._cli.table import point_facts, read_points
from distsolve._stores import read_fields, read_steps
from storage import results
from storage.chunks import member_array, read_metadata
from storage.staging import absolute

PER_STEP = ("gamma", "n_clusters", "objective", "gap")
SETTINGS = ("norm", "tol", "method")


def run(args: Namespace, progress: Progress) -> Report:
    if results.is_store(read_metadata(absolute(args.store)).get("attributes", {})):
        with results.reading_store(args.store) as root:
            return Report(_store_facts(root))
    return Report({"kind": "points", **point_facts(read_points(args.store, args, progress))})


def _store_facts(root: zarr.Group) -> dict[str, Any]:
    attributes: dict[str, Any] = root.attrs.asdict()
    # Opening an array checks that its chunks are there, without reading them.
    shapes = {name: member_array(root, name).shape for name in root.array_keys()}
    facts: dict[str, Any]
    if attributes["kind"] == results.PATH:
        steps = read_steps(root)
        facts = {name: [getattr(step, name) for step in steps] for name in PER_STEP}
        if steps:
            facts |= {name: getattr(steps[0], name) for name in SETTINGS}
            facts["n_features"] = steps[0].centres.shape[1]
    else:
        fields = read_fields(root)
        facts = {name: fields[name] for name in (*PER_STEP, *SETTINGS)}
        facts |= {"kkt": asdict(fields["kkt"]), "n_features": shapes["centroids"][1]}
    return {
        "kind": attributes["kind"],
        "format_version": attributes["format_version"],
        "converged": attributes["certificate"]["converged"],
        **facts,
        "n_points": attributes["n_nodes"],
        "n_edges": shapes["edges"][0],
        "graph": attributes["parameters"]["graph"],
    }
