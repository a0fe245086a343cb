"""What makes two jobs the same, so that one may resume the other."""

import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from distsolve._runtime.inputs import Inputs
from distsolve._runtime.options import Options
from storage.arrays.runs import RUN_VALUES, runs
from storage.errors import InputError
from storage.stores.results import strict_json


def digest(*arrays: Any) -> str:
    """A hash of the shapes and values of arrays, which may be lazy."""
    state = hashlib.sha256()
    for array in arrays:
        state.update(repr(tuple(map(int, array.shape))).encode())
        for run in runs(array.shape[0], RUN_VALUES // int(np.prod(array.shape[1:]))):
            state.update(np.ascontiguousarray(array[run]).reshape(-1).data)
    return state.hexdigest()


def identify(inputs: Inputs, options: Options, **request: Any) -> dict[str, Any]:
    """Everything that decides the answer. Workers, blocks and memory do not."""
    if model := inputs.model.parameters:
        request["model"] = model
    if samples := inputs.samples:
        request["samples"] = digest(samples, *([] if samples.nodes is None else [samples.nodes]))
    return strict_json(
        {
            "points": digest(inputs.points),
            "graph": digest(inputs.graph.edges, inputs.graph.weights),
            "sample_weight": None if inputs.masses is None else digest(inputs.masses),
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
            f"{', '.join(map(describe, changed))}; to start again, use --overwrite without "
            "--resume (overwrite=True in Python)"
        )
