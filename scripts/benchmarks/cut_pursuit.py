"""Cut pursuit on one problem, for peers.py. It needs only NumPy and pycut-pursuit.

python cut_pursuit.py FOLDER [SETTINGS]

That package's wheel needs NumPy 1, so this runs under a Python of its own. It reads `points`,
`edges` and `radii` from FOLDER, writes `centroids` there, and prints its seconds. SETTINGS are
arguments of `cp_prox_tv`, as JSON. The method is that of Raguet and Landrieu.
"""

import json
import sys
import time
from pathlib import Path

import numpy as np
from pycut_pursuit.cp_prox_tv import cp_prox_tv


def main() -> None:
    folder, settings = Path(sys.argv[1]), json.loads(sys.argv[2] if sys.argv[2:] else "{}")
    points, edges, radii = (
        np.load(folder / f"{name}.npy") for name in ("points", "edges", "radii")
    )
    order = np.argsort(edges[:, 0], kind="stable")
    starts = np.searchsorted(edges[order, 0], np.arange(len(points) + 1))
    graph = starts.astype(np.uint32), edges[order, 1].astype(np.uint32)
    started = time.perf_counter()
    labels, centres = cp_prox_tv(
        np.asfortranarray(points.T), *graph, edge_weights=radii[order], d1p=2, verbose=0, **settings
    )
    print(time.perf_counter() - started)
    np.save(folder / "centroids.npy", centres.T[labels])


if __name__ == "__main__":
    main()
