"""Which γ to try next, given the clusterings seen so far, and which to return."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple

from distsolve._models.clustering.quotient import Quotient

# Beyond the trials seen so far, γ moves by this factor. Where that changed nothing it moves by the
# square of the last, up to the longest.
STRIDE, LONGEST_STRIDE = 3.0, 1e3
# Fusions closer than this ratio of γ are taken to happen at once.
SIMULTANEOUS = 1 + 2e-5
# The ends of the range of γ that gives a clustering are found to within this ratio.
RESOLUTION = 1.05
# While strays are enough to make up more clusters, γ is scanned this finely for them.
SCAN = 1.15
# Where a prediction failed, the full problem is solved at most this ratio below the failure.
RETREAT = 1.2


@dataclass(frozen=True)
class Trial:
    """The clustering at one γ.

    Attributes
    ----------
    count : int
        The clusters that are large enough to count. `total` includes the rest.
    max_count : int
        The most that any merging of these clusters could count.
    covered : bool
        Whether most points are in clusters that count.
    final : bool
        Whether nothing is left to fuse.
    exact : bool
        Whether it comes from the full problem, and not from a quotient.
    """

    gamma: float
    count: int
    total: int
    max_count: int
    covered: bool
    final: bool
    exact: bool
    quotient: Quotient | None


# In increasing order of γ.
Trials = Sequence[Trial]


class Span(NamedTuple):
    """The indices of the first and last of consecutive trials with the same count."""

    first: int
    last: int


class Proposal(NamedTuple):
    """A γ to try, on the full problem if `exact`, where `expected` clusters end the search.

    They are predicted to last over a ratio of γ of at least `width`.
    """

    gamma: float
    exact: bool = False
    expected: int | None = None
    width: float = math.inf


def toward_count(trials: Trials, wanted: int, strays: bool) -> Proposal:
    """The last range of γ with the wanted number of clusters, or else the nearest number."""
    for trial in reversed(trials):
        if trial.exact and trial.count == wanted and not strays:
            return Proposal(trial.gamma, True, wanted)
    top, most = len(trials) - 1, max(trial.count for trial in trials)
    if not trials[top].final and trials[top].max_count >= min(wanted, most + 1):
        return _above(trials)
    for index in range(top, -1, -1):
        trial = trials[index]
        if trial.count >= wanted:
            break
        promising = index < top and trial.max_count >= wanted and trials[index + 1].covered
        if promising and _ratio(trials, index) > SCAN:
            return _between(trials, index)
    else:
        return _choose(trials, max(range(top + 1), key=lambda k: (trials[k].count, k)))
    if trial.count == wanted or index == top:
        return _choose(trials, index)

    after = trials[index + 1]
    if _ratio(trials, index) > SIMULTANEOUS:
        # The count falls about as a power of γ.
        share = math.log(trial.count / wanted) / math.log(trial.count / max(after.count, 0.5))
        return _between(trials, index, min(max(share, 0.25), 0.75))
    if after.exact and not trial.exact:
        below = max(other.gamma for other in trials[:index] if other.exact)
        return Proposal(max(math.sqrt(below * after.gamma), after.gamma / RETREAT), True)
    return _choose(trials, index + (wanted - after.count < trial.count - wanted))


def toward_persistence(trials: Trials, most: int) -> Proposal:
    """Of 2 to `most` clusters, the number that lasts over the widest ratio of γ."""
    if not trials[-1].final:
        return _above(trials)

    def eligible(trial: Trial) -> bool:
        return 2 <= trial.count <= most and trial.covered

    spans = [span for span in _spans(trials) if eligible(trials[span.first])]
    best = max(spans, key=lambda span: _width(trials, span.first, span.last), default=None)
    longest = max(_width(trials, best.first, best.last) if best else 1.0, RESOLUTION)
    # A gap may hide a longer range, or the rest of one that is known in part.
    open_gaps = [k for k in range(len(trials) - 1) if _ratio(trials, k) > longest]
    for first, last in spans:
        if _width(trials, max(first - 1, 0), min(last + 1, len(trials) - 1)) > longest:
            open_gaps += [k for k in (first - 1, last) if 0 <= k < len(trials) - 1]
    open_gaps = [
        k
        for k in open_gaps
        if trials[k + 1].count <= most
        and trials[k + 1].covered
        and trials[k].total != trials[k + 1].total
        and _ratio(trials, k) > (RESOLUTION if trials[k].quotient else STRIDE)
    ]
    if open_gaps and longest < math.inf:
        return _between(trials, max(open_gaps, key=lambda k: _ratio(trials, k)))
    return _choose(trials, best.first if best else len(trials) - 1)


def _choose(trials: Trials, index: int) -> Proposal:
    """A γ well inside the range that gives as many clusters as this trial."""
    first, last = next(span for span in _spans(trials) if span.first <= index <= span.last)
    count = trials[index].count
    for trial in reversed(trials[first : last + 1]):
        if trial.exact and (trial.covered or trial is trials[index]):
            return Proposal(trial.gamma, True, count)
    if trials[last].final:
        return Proposal(STRIDE * trials[last].gamma, True, count)
    width = _width(trials, first, last)
    for k in (first - 1, last):
        close_enough = max(min(width**0.5, RESOLUTION), SIMULTANEOUS)
        if k < len(trials) - 1 and trials[k].quotient and _ratio(trials, k) > close_enough:
            return _between(trials, k)
    return Proposal(trials[first].gamma * math.sqrt(width), True, count, width)


def _spans(trials: Trials) -> list[Span]:
    stretches = (list(run) for _, run in groupby(range(len(trials)), lambda k: trials[k].count))
    return [Span(run[0], run[-1]) for run in stretches]


def _width(trials: Trials, first: int, last: int) -> float:
    return trials[last].gamma / trials[first].gamma if trials[first].gamma else math.inf


def _ratio(trials: Trials, index: int) -> float:
    """The next trial's γ over this one's, or 1 if nothing has fused yet."""
    unfused = index == 0 and trials[1].total >= trials[0].total
    return 1.0 if unfused else _width(trials, index, index + 1)


def _between(trials: Trials, index: int, share: float = 0.5) -> Proposal:
    if index == 0:
        return Proposal(trials[1].gamma / _stride(trials[1:3]))
    return Proposal(trials[index].gamma * _width(trials, index, index + 1) ** share)


def _above(trials: Trials) -> Proposal:
    return Proposal(trials[-1].gamma * _stride(trials[1:][-2:]))


def _stride(pair: Trials) -> float:
    idle = len(pair) == 2 and pair[0].total == pair[1].total
    return min(max(_width(pair, 0, 1) ** 2, STRIDE), LONGEST_STRIDE) if idle else STRIDE
