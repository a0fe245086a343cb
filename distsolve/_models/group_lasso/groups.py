"""The user's groups of features, checked."""

from typing import Any

import numpy as np

from distsolve._linalg.grouping import Grouping, Indices
from storage.errors import InputError


def sorted_groups(groups: Any, count: int) -> tuple[Indices, Grouping]:
    """An order of the features in which each group is consecutive, and its grouping.

    `groups` has a label for each feature, or a list of features for each group.
    """
    if isinstance(groups, str | bytes | dict | set) or not hasattr(groups, "__len__"):
        raise InputError(f"groups must give one label for each feature, not {groups!r}")
    items = groups.tolist() if hasattr(groups, "tolist") else list(groups)
    lists = [isinstance(item, list | tuple | range | set | np.ndarray) for item in items]
    numbers = (
        _from_lists(items, count) if lists and all(lists) else _from_labels(items, lists, count)
    )
    return np.argsort(numbers, kind="stable"), Grouping.of(
        np.unique(numbers, return_counts=True)[1]
    )


def _from_labels(labels: list[Any], lists: list[bool], count: int) -> Indices:
    if len(labels) != count:
        missed = f": feature {len(labels)} is in no group" if len(labels) < count else ""
        raise InputError(f"groups has {len(labels):,} labels, but X has {count:,} features{missed}")
    if any(lists):
        raise InputError(
            f"groups may not overlap, but feature {lists.index(True)} has several labels"
        )
    seen: dict[Any, int] = {}
    numbers = np.array([seen.setdefault(label, len(seen)) for label in labels])
    for label, number in seen.items():
        # Neither NaN nor pandas' NA compares equal to itself.
        if label is None or str(label == label) != "True":
            raise InputError(
                f"feature {(numbers == number).argmax()} is in no group: its label is {label}"
            )
    return numbers


def _from_lists(groups: list[Any], count: int) -> Indices:
    numbers = np.full(count, -1)
    for number, group in enumerate(groups):
        for feature in group:
            whole = isinstance(feature, int | np.integer) and not isinstance(feature, bool)
            if not (whole and 0 <= feature < count):
                raise InputError(
                    f"groups[{number}] has {feature!r}, but the features are 0 to {count - 1}"
                )
            if numbers[feature] >= 0:
                raise InputError(
                    f"groups may not overlap, but feature {feature} is in "
                    f"groups[{numbers[feature]}] and groups[{number}]"
                )
            numbers[feature] = number
    if (numbers < 0).any():
        raise InputError(f"feature {numbers.argmin()} is in no group")
    return numbers
