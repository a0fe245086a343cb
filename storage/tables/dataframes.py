"""Data frames of pandas, dask, Polars and Arrow, none of which is imported to tell.

A frame answers for any of its columns as an attribute, so only its type is asked what it can do.
"""

from typing import Any

import numpy as np

from storage.errors import InputError
from storage.tables.arrow import from_arrow
from storage.tables.frames import CATEGORY, REAL_KINDS, Frame, from_arrays

SUBJECT = "the data frame"


def offers(value: object, name: str) -> bool:
    return hasattr(type(value), name)


def is_data_frame(value: object) -> bool:
    return offers(value, "columns") or "columns" in getattr(value, "__dict__", ())


def from_data_frame(frame: Any) -> Frame:
    if offers(frame, "compute"):
        frame = frame.compute()
    elif offers(frame, "collect_schema") and offers(frame, "collect"):
        frame = frame.collect()
    if not (offers(frame, "__len__") and offers(frame, "__getitem__")):
        raise InputError(
            f"a {type(frame).__name__} is lazy; collect it as a pandas or Arrow table, or save it "
            "as Parquet and give the path"
        )
    if not len(frame.columns):
        raise InputError("points is empty: the data frame has no columns")
    if offers(frame, "to_arrow") and not offers(frame, "iloc"):
        frame = frame.to_arrow()
    if offers(frame, "column_names"):
        return from_arrow(SUBJECT, frame)
    keys = list(frame.columns)
    columns = [
        frame.iloc[:, i] if offers(frame, "iloc") else frame[key] for i, key in enumerate(keys)
    ]
    categories = (getattr(getattr(column, "dtype", None), "categories", None) for column in columns)
    reasons = {
        i: CATEGORY
        for i, values in enumerate(categories)
        if values is not None and values.dtype.kind not in REAL_KINDS
    }
    return from_arrays(SUBJECT, list(map(str, keys)), list(map(np.asarray, columns)), (), reasons)
