"""Time the relaxation of k-means, and compare its labels and bound with scikit-learn's KMeans.

The half moons are the experiment in appendix A.3 of Yuan, "Simultaneous model for clustering and
intra-group feature selection" (PhD thesis, 2019).
"""

import warnings

from bench import Report, argument_parser, timed
from sklearn.cluster import KMeans
from sklearn.datasets import load_iris, make_blobs

from distsolve import ConvergenceWarning, KMeansSDP
from graphs.datasets import half_moons


def main() -> None:
    args = argument_parser(__doc__).parse_args()
    report = Report(args.json, args.quick)
    few, many, most = (30, 60, 100) if args.quick else (100, 1000, 4000)
    problems = [
        ("half moons", half_moons(few)[0], 2),
        ("half moons", half_moons(many)[0], 2),
        ("iris", load_iris().data[:: 5 if args.quick else 1], 3),
        ("separated blobs", make_blobs(most, n_features=10, centers=5, random_state=0)[0], 5),
    ]
    # The table has the gaps.
    warnings.simplefilter("ignore", ConvergenceWarning)
    for name, points, k in problems:
        peer = KMeans(k, n_init=10, random_state=0).fit(points)
        seconds, model = timed(lambda: KMeansSDP(k).fit(points))  # noqa: B023
        row = {"set": name, "points": len(points), "k": k, "seconds": seconds}
        row |= {"steps": model.n_iter_, "gap": model.gap_}
        row |= {"inertia over bound": model.inertia_ / model.lower_bound_ - 1}
        report.add("Fits", row | {"KMeans over bound": peer.inertia_ / model.lower_bound_ - 1})


if __name__ == "__main__":
    main()
