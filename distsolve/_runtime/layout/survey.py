"""The ranks' first pass over the inputs, which checks every row and finds their scales."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np

from distsolve._kernels.vectors import Doubles
from distsolve._runtime.layout.stripes import Stripe
from distsolve._solvers.model import SampleSummary
from storage.errors import InputError

Value = TypeVar("Value")

# This many points for each block place the cuts to within about 3 % of a block.
SAMPLE_PER_BLOCK = 1000
MOST_SAMPLE_VALUES = 2**21
# The fractional parts of its multiples are spread evenly, and have no period.
GOLDEN_RATIO = (1 + 5**0.5) / 2


@dataclass(frozen=True)
class Scales:
    """What a model takes its units from."""

    box: Doubles
    mean_mass: float
    samples: SampleSummary | None


@dataclass(frozen=True)
class Survey:
    """The scales, or the error for the first bad row. The first rank has a sample of the points."""

    outcome: Scales | InputError
    sample: Doubles | None = None


def survey(stripe: Stripe) -> Survey:
    """Neither the sample nor the error depends on the number of ranks."""
    (n, d), arrays, gather = stripe.arrays["points"].shape, stripe.arrays, stripe.rank.allgather
    stride = max(n // min(SAMPLE_PER_BLOCK * stripe.rank.count, MOST_SAMPLE_VALUES // d), 1)

    def look(run: slice) -> tuple[Doubles, Doubles]:
        rows = arrays["points"][run]
        strata = np.arange(run.start // stride, run.stop // stride + 1)
        picked = strata * stride + (strata * GOLDEN_RATIO % 1 * stride).astype(int) - run.start
        # NumPy reduces down a few long columns far more slowly than along a few long rows.
        columns = np.ascontiguousarray(rows.T)
        box = columns.min(axis=1, initial=np.inf), columns.max(axis=1, initial=-np.inf)
        return np.stack(box), rows[picked[(picked >= 0) & (picked < len(rows))]]

    def summarize(run: slice) -> SampleSummary:
        last = arrays["nodes"][run].max(initial=-1) if "nodes" in arrays else run.stop - 1
        return SampleSummary.of(arrays["table"][run], int(last) + 1)

    mean_mass, samples = 1.0, None
    try:
        if "masses" in arrays:
            sums = _read(stripe, "masses", lambda run: float(arrays["masses"][run].sum()))
            mean_mass = sum(gather(sum(sums))) / n
        boxes, picks = zip(*_read(stripe, "points", look), strict=True)
        if "table" in arrays:
            own = SampleSummary.total(_read(stripe, "table", summarize))
            samples = SampleSummary.total(gather(own))
    except InputError as error:
        return Survey(error.with_traceback(None))  # Its frames would keep the scratch alive.
    box = _enclosing(np.stack(gather(_enclosing(np.stack(boxes)))))
    sample = stripe.gather(np.concatenate(picks))
    return Survey(Scales(box, mean_mass, samples), np.concatenate(sample) if sample else None)


def _enclosing(boxes: Doubles) -> Doubles:
    return np.stack([boxes[:, 0].min(axis=0), boxes[:, 1].max(axis=0)])


def _read(stripe: Stripe, name: str, function: Callable[[slice], Value]) -> list[Value]:
    """The function's value for each of this rank's runs. Every rank raises the earliest error."""
    outcomes = stripe.map(partial(_attempt, function), stripe.runs(name))
    errors = [outcome for outcome in outcomes if isinstance(outcome, InputError)]
    for first in stripe.rank.allgather(errors[:1]):
        if first:
            raise first[0]
    return [outcome for outcome in outcomes if not isinstance(outcome, InputError)]


def _attempt(function: Callable[[slice], Value], run: slice) -> Value | InputError:
    try:
        return function(run)
    except InputError as error:
        # The frames hold the run's rows, and every run may be bad.
        return error.with_traceback(None)
