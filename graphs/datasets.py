"""Synthetic point sets with known groups, of any size."""

from numbers import Integral

import numpy as np
from numpy.typing import NDArray

from graphs.graph import check_count_of_points
from storage.errors import InputError
from storage.machine.capacity import need_disk, need_memory
from storage.staging import PathLike

Labelled = tuple[NDArray[np.float64], NDArray[np.int64]]

SHELL_INNER_RADII = np.array([1.0, 1.6])
SHELL_THICKNESS = 0.4

# The moons are 0.5 apart at their closest, which is ten of these standard deviations.
MOON_NOISE = 0.05

# Three dense groups on the left and five sparse ones on the right, after the "Unbalance" set of
# Rezaei and Fränti. Columns: centre x, centre y, standard deviation, share of the points.
GAUSSIANS = np.array(
    [
        (0.06, 0.47, 0.010, 20),
        (0.13, 0.65, 0.010, 20),
        (0.20, 0.46, 0.010, 20),
        (0.68, 0.78, 0.022, 1),
        (0.68, 0.22, 0.022, 1),
        (0.79, 0.50, 0.022, 1),
        (0.90, 0.78, 0.022, 1),
        (0.90, 0.22, 0.022, 1),
    ]
)


def shells(n: int, seed: int = 0) -> Labelled:
    """Two concentric half shells in three dimensions, each filled uniformly by volume.

    The first ``n // 2`` rows have radii from 1.0 to 1.4 and label 0, the rest 1.6 to 2.0.
    """
    rng = _generator(n, seed)
    labels = _halves(n)
    points = rng.normal(size=(n, 3))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    np.abs(points[:, 2], out=points[:, 2])
    inner = SHELL_INNER_RADII[labels]
    volume = (inner + SHELL_THICKNESS) ** 3 - inner**3
    points *= np.cbrt(inner**3 + rng.random(n) * volume)[:, None]
    return points, labels


def half_moons(n: int, seed: int = 0) -> Labelled:
    """Two interlocking half circles of radius 1 with Gaussian noise, the upper one first."""
    rng = _generator(n, seed)
    labels = _halves(n)
    angle = rng.uniform(0, np.pi, n)
    points = np.column_stack([np.cos(angle), np.sin(angle)])
    points[n // 2 :] = (1.0, 0.5) - points[n // 2 :]
    points += rng.normal(scale=MOON_NOISE, size=(n, 2))
    return points, labels


def unbalanced_gaussians(n: int, seed: int = 0) -> Labelled:
    """Three dense groups (labels 0 to 2) and five sparse ones, clipped to the unit square.

    A dense group has twenty times the points of a sparse one. From 65 points on, none is empty.
    """
    rng = _generator(n, seed)
    shares = np.cumsum(GAUSSIANS[:, 3].astype(np.int64))
    labels = np.searchsorted(shares * n, np.arange(n) * shares[-1], side="right").astype(np.int64)
    points = rng.normal(GAUSSIANS[labels, :2], GAUSSIANS[labels, 2:3])
    return points.clip(0, 1, out=points), labels


def _halves(n: int) -> NDArray[np.int64]:
    return np.repeat(np.arange(2, dtype=np.int64), [n // 2, n - n // 2])


def _generator(n: int, seed: int) -> np.random.Generator:
    for name, value, least in (("n", n, 1), ("seed", seed, 0)):
        if not isinstance(value, Integral) or value < least:
            raise InputError(f"{name} must be a whole number, {least} or more, not {value!r}.")
    return np.random.default_rng(seed)


def check_generated(n: int, d: int, shuffle: bool, out: PathLike) -> None:
    work, remedy = f"generating {n:,} points", "Ask for fewer"
    need_memory(8 * n * (d + 1) * (1 + shuffle), work, remedy)
    need_disk(8 * n * d, out, work, remedy)
    check_count_of_points(n, f"{n:,} points were asked for", remedy)
