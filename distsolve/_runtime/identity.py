"""What makes two jobs the same, so that one may resume the other."""

import hashlib
from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from distsolve._runtime.inputs import Inputs
from distsolve._runtime.options import Options
from distsolve._runtime.visibility import Files, files_of
from storage.arrays.runs import RUN_VALUES, runs
from storage.errors import InputError, remedy
from storage.machine.tasks import run_tasks
from storage.stores.results import strict_json

if TYPE_CHECKING:
    from distributed import Client


def digest(*arrays: Any) -> str:
    """A hash of the shapes and values of arrays, which may be lazy."""
    state = hashlib.sha256()
    for array in arrays:
        state.update(repr(tuple(map(int, array.shape))).encode())
        for run in runs(array.shape[0], RUN_VALUES // int(np.prod(array.shape[1:]))):
            state.update(np.ascontiguousarray(array[run]).reshape(-1).data)
    return state.hexdigest()


def digests(client: "Client | None", groups: Mapping[str, Sequence[Any]]) -> dict[str, str]:
    """The digest of each group of arrays, taken by a worker if that can read them from disk."""
    stored = {name: files for name, arrays in groups.items() if (files := files_of(*arrays))}
    found: dict[str, str | InputError | None] = {}
    if client is not None and stored:
        tasks = [partial(_digest_if_visible, files, groups[name]) for name, files in stored.items()]
        found = dict(zip(stored, run_tasks(client, "hash", tasks), strict=True))
    hashes = {}
    for name, arrays in groups.items():
        if isinstance(outcome := found.get(name), InputError):
            raise outcome
        hashes[name] = outcome or digest(*arrays)
    return hashes


def _digest_if_visible(files: Files, arrays: Sequence[Any]) -> str | InputError | None:
    try:
        return digest(*arrays) if files.visible() else None
    except InputError as error:  # Raised here, dask would log it as a failure of its own.
        return error


def identify(inputs: Inputs, options: Options, **request: Any) -> dict[str, Any]:
    """Everything that decides the answer. Workers, blocks and memory do not."""
    groups: dict[str, list[Any]] = {}
    if inputs.masses is not None:
        groups["sample_weight"] = [inputs.masses]
    if samples := inputs.samples:
        groups["samples"] = [samples, *([] if samples.nodes is None else [samples.nodes])]
    groups |= {"points": [inputs.points], "graph": [inputs.graph.edges, inputs.graph.weights]}
    hashes = digests(options.client, groups)
    if model := inputs.model.parameters:
        request["model"] = model
    if samples:
        request["samples"] = hashes["samples"]
    return strict_json(
        {
            "points": hashes["points"],
            "graph": hashes["graph"],
            "sample_weight": hashes.get("sample_weight"),
            "norm": float(options.norm),
            "tol": float(options.tol),
            "method": options.method,
            **request,
        }
    )


def check_same(saved: Mapping[str, Any], wanted: Mapping[str, Any], where: object) -> None:
    def describe(name: str) -> str:
        values = saved.get(name), wanted.get(name)
        short = all(len(str(value)) < 30 for value in values)
        return f"{name} ({values[0]} then, {values[1]} now)" if short else name

    if changed := [name for name in {**saved, **wanted} if saved.get(name) != wanted.get(name)]:
        raise InputError(
            f"cannot resume from {where}, as it differs from this job in "
            f"{', '.join(map(describe, changed))}; to start again, use "
            + remedy("--overwrite without --resume", "overwrite=True without resume")
        )
