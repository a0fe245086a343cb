"""Which γ to look at next, given the clusterings seen so far, and which to settle on."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple

from distsolve._models.clustering.quotient import Quotient

# Beyond the rungs seen so far, γ moves by this factor. Where that changed nothing it moves by the
# square of the last, up to the longest.
STRIDE, LONGEST_STRIDE = 3.0, 1e3
# Fusions closer than this ratio of γ are taken to happen at once.
SIMULTANEOUS = 1 + 2e-5
# The ends of the range of γ that gives a clustering are found to within this ratio.
ROUGHLY = 1.05
# While strays are enough to make up more clusters, γ is scanned this finely for them.
SCAN = 1.15
# Where a foretelling failed, the full problem is solved at most this ratio below the failure.
RETREAT = 1.2


@dataclass(frozen=True)
class Rung:
    """The clustering at one γ.

    Attributes
    ----------
    count : int
        The clusters that are large enough to count. `total` includes the rest.
    potential : int
        The most that any merging of these clusters could count.
    settled : bool
        Whether most points are in clusters that count.
    final : bool
        Whether nothing is left to fuse.
    exact : bool
        Whether it comes from the full problem, and not from a quotient.
    """

    gamma: float
    count: int
    total: int
    potential: int
    settled: bool
    final: bool
    exact: bool
    quotient: Quotient | None


Ladder = Sequence[Rung]


class Advice(NamedTuple):
    """A γ to look at, on the full problem if `exact`, where `expected` clusters end the search.

    They are foretold to last over a ratio of γ of at least `width`.
    """

    gamma: float
    exact: bool = False
    expected: int | None = None
    width: float = math.inf


def toward_count(ladder: Ladder, wanted: int, strays: bool) -> Advice:
    """The last range of γ with the wanted number of clusters, or else the nearest number."""
    for rung in reversed(ladder):
        if rung.exact and rung.count == wanted and not strays:
            return Advice(rung.gamma, True, wanted)
    top, most = len(ladder) - 1, max(rung.count for rung in ladder)
    if not ladder[top].final and ladder[top].potential >= min(wanted, most + 1):
        return _above(ladder)
    for place in range(top, -1, -1):
        rung = ladder[place]
        if rung.count >= wanted:
            break
        promising = place < top and rung.potential >= wanted and ladder[place + 1].settled
        if promising and _ratio(ladder, place) > SCAN:
            return _between(ladder, place)
    else:
        return _settle(ladder, max(range(top + 1), key=lambda k: (ladder[k].count, k)))
    if rung.count == wanted or place == top:
        return _settle(ladder, place)

    after = ladder[place + 1]
    if _ratio(ladder, place) > SIMULTANEOUS:
        # The count falls about as a power of γ.
        share = math.log(rung.count / wanted) / math.log(rung.count / max(after.count, 0.5))
        return _between(ladder, place, min(max(share, 0.25), 0.75))
    if after.exact and not rung.exact:
        below = max(other.gamma for other in ladder[:place] if other.exact)
        return Advice(max(math.sqrt(below * after.gamma), after.gamma / RETREAT), True)
    return _settle(ladder, place + (wanted - after.count < rung.count - wanted))


def toward_persistence(ladder: Ladder, most: int) -> Advice:
    """Of 2 to `most` clusters, the number that lasts over the widest ratio of γ."""
    if not ladder[-1].final:
        return _above(ladder)

    def eligible(rung: Rung) -> bool:
        return 2 <= rung.count <= most and rung.settled

    spans = [span for span in _spans(ladder) if eligible(ladder[span[0]])]
    best = max(spans, key=lambda span: _width(ladder, *span), default=None)
    longest = max(_width(ladder, *best) if best else 1.0, ROUGHLY)
    # A gap may hide a longer range, or the rest of one that is known in part.
    open_gaps = [k for k in range(len(ladder) - 1) if _ratio(ladder, k) > longest]
    for first, last in spans:
        if _width(ladder, max(first - 1, 0), min(last + 1, len(ladder) - 1)) > longest:
            open_gaps += [k for k in (first - 1, last) if 0 <= k < len(ladder) - 1]
    open_gaps = [
        k
        for k in open_gaps
        if ladder[k + 1].count <= most
        and ladder[k + 1].settled
        and ladder[k].total != ladder[k + 1].total
        and _ratio(ladder, k) > (ROUGHLY if ladder[k].quotient else STRIDE)
    ]
    if open_gaps and longest < math.inf:
        return _between(ladder, max(open_gaps, key=lambda k: _ratio(ladder, k)))
    return _settle(ladder, best[0] if best else len(ladder) - 1)


def _settle(ladder: Ladder, place: int) -> Advice:
    """A γ well inside the range that gives as many clusters as this rung."""
    first, last = next(span for span in _spans(ladder) if span[0] <= place <= span[1])
    count = ladder[place].count
    for rung in reversed(ladder[first : last + 1]):
        if rung.exact and (rung.settled or rung is ladder[place]):
            return Advice(rung.gamma, True, count)
    if ladder[last].final:
        return Advice(STRIDE * ladder[last].gamma, True, count)
    width = _width(ladder, first, last)
    for k in (first - 1, last):
        close_enough = max(min(width**0.5, ROUGHLY), SIMULTANEOUS)
        if k < len(ladder) - 1 and ladder[k].quotient and _ratio(ladder, k) > close_enough:
            return _between(ladder, k)
    return Advice(ladder[first].gamma * math.sqrt(width), True, count, width)


def _spans(ladder: Ladder) -> list[tuple[int, int]]:
    """The first and last place of each stretch of rungs with the same count."""
    stretches = (list(run) for _, run in groupby(range(len(ladder)), lambda k: ladder[k].count))
    return [(run[0], run[-1]) for run in stretches]


def _width(ladder: Ladder, first: int, last: int) -> float:
    return ladder[last].gamma / ladder[first].gamma if ladder[first].gamma else math.inf


def _ratio(ladder: Ladder, place: int) -> float:
    """Of the γ at the next rung to the γ at this one. Before any fusion there is nothing to see."""
    unfused = place == 0 and ladder[1].total >= ladder[0].total
    return 1.0 if unfused else _width(ladder, place, place + 1)


def _between(ladder: Ladder, place: int, share: float = 0.5) -> Advice:
    if place == 0:
        return Advice(ladder[1].gamma / _stride(ladder[1:3]))
    return Advice(ladder[place].gamma * _width(ladder, place, place + 1) ** share)


def _above(ladder: Ladder) -> Advice:
    return Advice(ladder[-1].gamma * _stride(ladder[1:][-2:]))


def _stride(pair: Ladder) -> float:
    idle = len(pair) == 2 and pair[0].total == pair[1].total
    return min(max(_width(pair, 0, 1) ** 2, STRIDE), LONGEST_STRIDE) if idle else STRIDE
