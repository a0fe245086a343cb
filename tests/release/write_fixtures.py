"""Write the fixtures of a release. Run this with the release's code, and never again for it.

    git worktree add ../release 4b088c6
    PYTHONPATH=../release python tests/release/write_fixtures.py

They go to fixtures/<version>/, and the tests read every such folder. `interface.json` holds the
public names. `files.zip` holds the inputs, stores, checkpoints and pickles, and `manifest.json`,
which says how each was made and what the release answered.

The private names patched here are those of 0.1.0. A later release changes them to its own.
"""

import contextlib
import copy
import importlib.metadata
import io
import json
import pickle
import sys
import tempfile
import zipfile
from pathlib import Path, PurePath
from unittest import mock

import interface
import numpy as np
import pandas as pd
import zarr

import distsolve
from distsolve._cli import main as command_line

USER_LOSS = """import numpy as np


def pseudo_huber(prediction, y):
    root = np.sqrt(1 + (prediction - y) ** 2)
    return root - 1, (prediction - y) / root, root**-3
"""

# A call's arguments name arrays of `make_data`, or else files.
CLUSTER = {"fit": {"X": "points"}, "predict": {"X": "new_points"}}
PLACED = {
    "fit": {"X": "feature", "y": "target", "coordinates": "points"},
    "predict": {"X": "new_feature", "coordinates": "new_points"},
}
TABLE = {"fit": {"X": "points", "y": "target"}, "predict": {"X": "new_points"}}
NEAR = {"n_neighbors": 5}
BOUNDED = {"memory_limit": "4GB", "scratch": "scratch"}
CONVEX = {"gamma": 1.0, **NEAR}
EVOLVING = {"beta": 0.01, "threshold": 1e-3, **CONVEX}


def case(cls, parameters, calls, **fit):
    return {"class": cls, "parameters": parameters, **calls, "fit": calls["fit"] | fit}


GRAPH_ESTIMATORS = {
    "convex": case("ConvexClustering", CONVEX, CLUSTER),
    "sparse": case("SparseConvexClustering", {"sparsity": 0.05, **CONVEX}, CLUSTER),
    "sparse-group": case("SparseConvexClustering", {"penalty": "group", **CONVEX}, CLUSTER),
    "trimmed": case("TrimmedClustering", {"n_cuts": 2, **NEAR}, CLUSTER),
    "evolving": case("EvolvingClustering", EVOLVING, CLUSTER | {"update": {"X": "last_points"}}),
    "network": case("NetworkLasso", CONVEX, PLACED),
    "network-own-loss": case("NetworkLasso", {"loss": "pseudo_huber", **CONVEX}, PLACED),
    "network-logistic": case("NetworkLogisticRegression", CONVEX, PLACED, y="sign"),
    "network-trimmed": case("NetworkTrimmedLasso", {"n_cuts": 2, **NEAR}, PLACED),
    "network-evolving": case(
        "EvolvingNetworkLasso", EVOLVING, PLACED | {"update": {"X": "last_feature"}}
    ),
}
ESTIMATORS = GRAPH_ESTIMATORS | {
    "convex-count": case("ConvexClustering", {"n_clusters": 2, **NEAR}, CLUSTER),
    "convex-out": case("ConvexClustering", {"n_clusters": 2, "out": "count.zarr", **NEAR}, CLUSTER),
    "convex-frame": case("ConvexClustering", CONVEX, CLUSTER, X="frame"),
    **{
        f"convex-{kind}": case("ConvexClustering", CONVEX, CLUSTER, X=f"points.{kind}")
        for kind in ("csv", "parquet", "npy", "zarr")
    },
    "convex-packed": case("ConvexClustering", CONVEX, CLUSTER, X="packed.zarr"),
    "convex-bounded": case("ConvexClustering", CONVEX | BOUNDED, CLUSTER, X="points.csv"),
    "evolving-updated": GRAPH_ESTIMATORS["evolving"] | {"updated": {"X": "later_points"}},
    "network-evolving-updated": GRAPH_ESTIMATORS["network-evolving"]
    | {"updated": {"X": "later_feature"}},
    "network-lazy": case("NetworkLasso", CONVEX | {"out": "network.zarr", "resume": True}, PLACED),
    "network-by-features": case("NetworkLasso", CONVEX, {"fit": {"X": "feature", "y": "target"}})
    | {"predict": {"X": "new_feature"}},
    "sparse-group-lasso": case("SparseGroupLasso", {"groups": [0, 1], "alpha": 0.01}, TABLE),
    "exclusive": case("ExclusiveLasso", {"groups": [0, 0], "warm_start": True}, TABLE),
    "exclusive-logistic": case("ExclusiveLogisticRegression", {"groups": [0, 0]}, TABLE, y="sign"),
    "graphical": case("JointGraphicalLasso", {}, {"fit": {"X": "points", "y": "group"}})
    | {"score": {"X": "points", "y": "group"}},
    "kmeans": case("KMeansSDP", {}, CLUSTER),
}


def make_data():
    rng, group = np.random.default_rng(0), np.arange(24) % 2
    points = (rng.normal(size=(24, 2)) * 0.5 + 4 * group[:, None]).round(2)
    feature = rng.normal(size=(24, 1)).round(2)
    target = ((3 * group - 1) * feature[:, 0] + 0.1 * rng.normal(size=24)).round(2)
    data = {"points": points, "feature": feature, "target": target, "group": group}
    for name in ("points", "feature"):
        for when in ("later", "last"):
            data[f"{when}_{name}"] = data[name] + 0.1 * rng.normal(size=data[name].shape).round(1)
    new_points = np.array([[0.1, 0.2], [4.2, 3.9], [-0.3, 0.4]])
    return data | {"sign": 1 * (target > 0), "new_points": new_points, "new_feature": feature[:3]}


def write_inputs(data):
    frame = pd.DataFrame(data["points"], columns=["a", "b"])
    frame.assign(id=[f"row{k}" for k in range(len(frame))]).to_csv("points.csv", index=False)
    frame.to_parquet("points.parquet")
    np.save("points.npy", data["points"])
    zarr.create_array("points.zarr", data=data["points"])
    packed = (100 * data["points"]).round().astype(np.int16)
    zarr.create_array("packed.zarr", data=packed, attributes={"scale_factor": 0.01})
    Path("user_loss.py").write_text(USER_LOSS)
    Path("scratch").mkdir()


def arguments(names, data):
    frame = pd.DataFrame(data["points"], columns=["a", "b"])
    return {key: (data | {"frame": frame}).get(name, name) for key, name in names.items()}


def construct(case, **more):
    parameters = case["parameters"] | more
    if "loss" in parameters:
        parameters["loss"] = getattr(importlib.import_module("user_loss"), parameters["loss"])
    return getattr(distsolve, case["class"])(**parameters)


def plain(value):
    """The public content of a value, as JSON holds it."""
    if isinstance(value, distsolve.Graph):
        return {n: plain(getattr(value, n)) for n in ("edges", "weights", "n_nodes", "parameters")}
    if isinstance(value, distsolve.ClusterPath):
        return {"gammas": plain(value.gammas), "steps": [plain(step) for step in value]}
    if isinstance(value, BaseException):
        return {"class": type(value).__name__, "message": str(value)}
    if hasattr(value, "get_params"):
        fitted = (name for name in dir(value) if name.endswith("_") and not name.startswith("_"))
        return {name: plain(getattr(value, name)) for name in fitted}
    if hasattr(value, "__dataclass_fields__"):
        return {name: plain(getattr(value, name)) for name in value.__dataclass_fields__}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return np.asarray(value).tolist() if hasattr(value, "shape") else value


class RelativePickler(pickle.Pickler):
    """The library makes paths absolute. Relative ones let the fixtures open in any folder."""

    def reducer_override(self, value):
        if isinstance(value, PurePath) and value.is_absolute():
            return Path, (str(value.relative_to(Path.cwd())),)
        # Importing dask registers tblib's way of pickling exceptions, and this is Python's own.
        return value.__reduce__() if isinstance(value, BaseException) else NotImplemented


def dump(name, value):
    Path("pickles").mkdir(exist_ok=True)
    with open(f"pickles/{name}.pickle", "wb") as file:
        RelativePickler(file, protocol=4).dump(value)


@contextlib.contextmanager
def as_if_large():
    """Leave on disk what the release leaves there only when it is large."""

    def halves(runs, size):
        for run in runs:
            yield from zip(*(np.array_split(array, 2) for array in run), strict=True)

    with (
        mock.patch("distsolve._path_result.EAGER_BYTES", 0),
        mock.patch("graphs.graph.LAZY_BYTES", 0),
        mock.patch("storage.points.sections", halves),
        mock.patch("storage.edges.sections", halves),
    ):
        yield


@contextlib.contextmanager
def interrupted(steps=0):
    """Press Ctrl-C at the first checkpoint that has a solve under way, after so many steps."""
    from storage.checkpoints import Checkpoint

    commit = Checkpoint.commit

    def commit_and_stop(self, name, record, write=None):
        commit(self, name, record, write)
        if record.get("history") and (not steps or f"step {steps - 1}" in self.entries):
            raise KeyboardInterrupt

    with (
        mock.patch.object(Checkpoint, "commit", commit_and_stop),
        contextlib.suppress(KeyboardInterrupt),
    ):
        yield


def write_estimators(data, alive):
    records = {}
    for name, case in ESTIMATORS.items():
        model, large = construct(case), name in ("convex-bounded", "network-lazy")
        with as_if_large() if large else contextlib.nullcontext():
            # A job that is resumed after it ended reads its result from the store.
            for _ in range(2 if case["parameters"].get("resume") else 1):
                model.fit(**arguments(case["fit"], data))
        record = records[name] = case | {"objective": model.objective_}
        if "updated" in case:
            model.update(**arguments(case["updated"], data))
        dump(name, model)
        alive.append(model)
        record["fitted"] = plain(model)
        method = "predict" if "predict" in case else "score"
        record["answer"] = plain(getattr(model, method)(**arguments(case[method], data)))
        if "update" in case:
            later = copy.deepcopy(model).update(**arguments(case["update"], data))
            kept = ("labels_", "objective_", "resolved_", "change_", "stale_gap_")
            record["after_update"] = {name: plain(getattr(later, name)) for name in kept}
    return records


def write_values(data, alive):
    points = data["points"]
    graph = distsolve.knn_graph(points, **NEAR)
    np.savetxt("edges.csv", graph.edges, fmt="%d", delimiter=",")
    pairs = np.column_stack(np.triu_indices(len(points), 1))
    complete = distsolve.Graph(pairs, np.where(np.diff(pairs)[:, 0] % 2, 0.01, 1.0))
    gammas = [0.05, 0.3, 3.0]
    values = {
        "graph": graph,
        "result": distsolve.solve(points, graph, 1.0, out="result.zarr"),
        "path": distsolve.solve_path(points, graph, gammas),
        "path-out": distsolve.solve_path(points, graph, gammas, keep_duals=True, out="path.zarr"),
        "path-bounded": distsolve.solve_path(points, graph, gammas, **BOUNDED),
        "recovery-interval": distsolve.recovery_interval(points, complete, data["group"]),
        "regression-path": distsolve.SparseGroupLasso().path(points, data["target"], n_steps=3),
        "convergence-warning": distsolve.ConvergenceWarning("stopped early"),
        "cluster-count-warning": distsolve.ClusterCountWarning("found 3 clusters"),
        "input-error": distsolve.InputError("points is empty"),
    }
    with as_if_large():
        values["result-lazy"] = distsolve.open_result("result.zarr")
        values["graph-lazy"] = distsolve.Graph("edges.csv", **BOUNDED)
        values["edges-lazy"] = values["graph-lazy"].edges
    for name, value in values.items():
        dump(name, value)
    # A parameter grid or a partial holds classes and functions themselves.
    public = [name for name in distsolve.__all__ if name != "__version__"]
    dump("public", {name: getattr(distsolve, name) for name in public})
    alive.append(values)
    return {name: plain(value) for name, value in values.items()}


def write_checkpoints(data):
    points, often = data["points"], {"checkpoint_every": 0}
    graph = distsolve.knn_graph(points, **NEAR)
    records = {"solves": {}, "estimators": {}}
    for method in ("ssnal", "admm", "ama"):
        options = {"gamma": 0.3, "method": method, "tol": 1e-9, "out": f"unfinished-{method}.zarr"}
        with interrupted():
            distsolve.solve(points, graph, **options, **often)
        records["solves"][method] = options

    options = records["path"] = {"n_steps": 5, "keep_duals": True, "out": "unfinished-path.zarr"}
    with interrupted(steps=2):
        distsolve.solve_path(points, graph, **options, **often)

    words = "cluster points.csv --gamma 0.3 --neighbors 5 --tol 1e-9 --out unfinished-job.zarr"
    records["command"] = words.split()
    with interrupted(), contextlib.redirect_stderr(io.StringIO()):
        command_line([*words.split(), "--checkpoint-every", "0"])

    for name, case in GRAPH_ESTIMATORS.items():
        out = records["estimators"][name] = f"unfinished-{name}.zarr"
        model = construct(case, out=out)
        model._more_options = often
        with interrupted():
            model.fit(**arguments(case["fit"], data))
    if finished := list(Path().glob("unfinished-*.zarr")):
        raise SystemExit(f"these jobs ended before they could be interrupted: {finished}")
    return records


def write_files(archive):
    # A scratch folder lasts only as long as the object that reads from it.
    data, alive = make_data(), []
    write_inputs(data)
    libraries = ("numpy", "scikit-learn", "zarr")
    manifest = {
        "libraries": {name: importlib.metadata.version(name) for name in libraries},
        "data": {name: array.tolist() for name, array in data.items()},
        "values": write_values(data, alive),
        "estimators": write_estimators(data, alive),
        "checkpoints": write_checkpoints(data),
    }
    Path("manifest.json").write_text(json.dumps(manifest))
    with zipfile.ZipFile(archive, "w") as files:
        for path in sorted(filter(Path.is_file, Path().rglob("*"))):
            content = path.read_bytes()
            if any(str(root).encode() in content for root in (Path.cwd(), sys.prefix)):
                raise SystemExit(f"{path} holds an absolute path")
            files.writestr(zipfile.ZipInfo(path.as_posix()), content, zipfile.ZIP_DEFLATED, 9)


def main():
    folder = Path(__file__).resolve().parent / "fixtures" / distsolve.__version__
    if folder.exists():
        raise SystemExit(f"the fixtures of {distsolve.__version__} are written already")
    sys.dont_write_bytecode, archive = True, io.BytesIO()
    with tempfile.TemporaryDirectory() as work, contextlib.chdir(work):
        sys.path.insert(0, work)
        write_files(archive)
    folder.mkdir(parents=True)
    (folder / "files.zip").write_bytes(archive.getvalue())
    (folder / "interface.json").write_text(json.dumps(interface.describe(), indent=0) + "\n")


if __name__ == "__main__":
    main()
