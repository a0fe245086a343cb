"""The clusters to draw: their labels, any tree that they are cut from, and their names."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import NDArray

from distsolve._plots.axes import literal
from distsolve._results.path import ClusterPath
from distsolve._results.result import Result
from distsolve._results.tree import ClusterTree
from storage.arrays.runs import RUN_VALUES, runs
from storage.errors import InputError
from storage.tables.frames import as_text

Names = Sequence[str] | Mapping[int, str] | None

# None, NaN and pandas' NA, as text.
UNKNOWN = ("", "nan", "<NA>")
# A column with more distinct values than this holds ids or measurements.
MOST_TYPES = 1000


@dataclass(frozen=True)
class Cut:
    """Labels, and what is known of their clusters.

    `result` is the fit, if these are its own labels. `shares` has a row for each cluster and a
    column for each of the `types`, commonest first. It counts only the points of known type.
    """

    labels: NDArray[np.integer]
    tree: ClusterTree | None
    result: Result | None
    names: dict[int, str]
    types: list[str]
    shares: NDArray[np.float64]

    @property
    def sizes(self) -> NDArray[np.int64]:
        return np.bincount(self.labels[self.labels >= 0])

    def title(self, label: int) -> str:
        return f"#{label}: {self.names[label]}" if label in self.names else f"#{label}"


def cut_of(clustering: Any, n_clusters: int | None, names: Names = None, types: Any = None) -> Cut:
    """By default a fit's own clusters, or a bare tree's best."""
    result = getattr(clustering, "result_", clustering)
    result = result if isinstance(result, Result) else None
    if n_clusters is None and not isinstance(clustering, ClusterTree):
        labels = _labels(clustering)
    else:
        tree = checked_tree(clustering)
        labels = tree.cut(best_counts(tree)[0] if n_clusters is None else n_clusters)
        if result is not None and n_clusters == result.n_clusters:
            labels = np.asarray(result.labels)
        else:
            result = None
    found, shares = ([], np.empty((0, 0))) if types is None else _composition(labels, types)
    commonest = {k: found[row.argmax()] for k, row in enumerate(shares) if row.any()}
    return Cut(labels, _tree(clustering), result, commonest | _given(names, labels), found, shares)


def checked_tree(clustering: Any) -> ClusterTree:
    _check_fitted(clustering)
    if (tree := _tree(clustering)) is None:
        raise InputError(
            f"this {type(clustering).__name__} has no cluster tree; give a fit of "
            'ConvexClustering(search="tree"), its Result or its ClusterTree'
        )
    return tree


def best_counts(tree: ClusterTree) -> list[int]:
    return sorted(tree.scores, key=lambda count: -tree.scores[count])


def _tree(clustering: Any) -> ClusterTree | None:
    tree = getattr(clustering, "tree_", getattr(clustering, "tree", clustering))
    return tree if isinstance(tree, ClusterTree) else None


def _check_fitted(clustering: Any) -> None:
    if hasattr(clustering, "fit") and not hasattr(clustering, "labels_"):
        raise InputError(f"this {type(clustering).__name__} has no labels_; fit it first")


def _labels(clustering: Any) -> NDArray[np.integer]:
    if isinstance(clustering, ClusterPath):
        raise InputError("a path has many clusterings; give one step, such as path[3]")
    _check_fitted(clustering)
    labels = np.asarray(getattr(clustering, "labels_", getattr(clustering, "labels", clustering)))
    if labels.ndim != 1 or labels.dtype.kind not in "iu":
        raise InputError(
            "clustering must be a Result, a fitted estimator or one whole number for each point, "
            f"but its labels have shape {labels.shape} and type {labels.dtype}"
        )
    return labels


def _given(names: Any, labels: NDArray[np.integer]) -> dict[int, str]:
    if names is None:
        return {}
    clusters = np.unique(labels[labels >= 0]).tolist()
    if not hasattr(names, "items"):
        if np.ndim(names) != 1:
            raise InputError(f"names must be a list, or a dict from labels to names, not {names!r}")
        if len(names) != len(clusters):
            raise InputError(f"names has {len(names):,} entries, for {len(clusters):,} clusters")
        names = dict(zip(clusters, names, strict=True))
    for label, _ in names.items():
        if not isinstance(label, Integral) or label not in clusters:
            raise InputError(f"names has the key {label!r}, which is not a cluster's label")
    return {int(label): literal(str(name)) for label, name in names.items() if name != ""}


def _composition(labels: NDArray[np.integer], types: Any) -> tuple[list[str], NDArray[np.float64]]:
    # As objects, a list's NaN stays one, and a categorical's whole numbers stay whole.
    values = types if isinstance(types, np.ndarray) else np.asarray(types, dtype=object)
    if values.shape != labels.shape:
        raise InputError(
            f"types must have one value for each of the {len(labels):,} points, but its shape is "
            f"{values.shape}"
        )
    places = {text: k for k, text in enumerate(UNKNOWN)}
    codes = np.empty(len(labels), np.int64)
    for run in runs(len(labels), RUN_VALUES):
        codes[run] = [places.setdefault(text, len(places)) for text in as_text(values[run])]
        if len(places) > MOST_TYPES + len(UNKNOWN):
            raise InputError(f"types has over {MOST_TYPES:,} distinct values, so they are no types")
    if len(places) == len(UNKNOWN):
        raise InputError("types has only missing values")
    counts = np.zeros((max(int(labels.max()) + 1, 0), len(places)))
    np.add.at(counts, (labels[labels >= 0], codes[labels >= 0]), 1)
    order = len(UNKNOWN) + np.argsort(-np.bincount(codes)[len(UNKNOWN) :], kind="stable")
    texts, known = list(places), counts[:, order]
    return [literal(texts[k]) for k in order], known / np.maximum(known.sum(axis=1)[:, None], 1)
