"""Time the joint graphical lasso beside GGLasso, if that is installed, at equal accuracy.

The data are the nearest-neighbour networks of Zhang, "Efficient Hessian Based Algorithms for
Solving Sparse Group Lasso and Multiple Graphical Lasso Problems". GGLasso is timed once compiled,
for the fewest iterations that bring its objective within 1e-6 of the optimum.
"""

import contextlib
import io
import warnings
from collections.abc import Callable
from functools import partial
from unittest.mock import patch

import numpy as np
from bench import TOL, Report, argument_parser, timed
from numpy.typing import NDArray
from scipy.spatial import KDTree

from distsolve import JointGraphicalLasso
from distsolve._models.graphical_lasso.penalties import JointPenalty
from distsolve._models.graphical_lasso.solver import components

try:
    from gglasso.solver import admm_solver, ppdna_solver
except ImportError:
    admm_solver = ppdna_solver = None

CLASSES, NEIGHBORS, SAMPLES = 3, 5, 10_000
# (l1, l2). Screening splits the variables at the first. The second has the l2 of the thesis.
LEVELS = [(0.3, 0.05), (0.02, 0.005)]
SPEEDUP = 2
REPEATS = 3
# The peer is given up on after this many iterations of ADMM.
MOST_ITERATIONS = 300
# PPDNA starts from this share of the iterations that ADMM needs alone.
WARM_SHARE = 0.5


def network_covariances(d: int, seed: int = 0) -> NDArray:
    """Mutual neighbours in a square are linked in all classes, and each adds a quarter as many."""
    rng = np.random.default_rng(seed)
    places, near = rng.random((d, 2)), np.zeros((d, d), bool)
    near[np.arange(d)[:, None], KDTree(places).query(places, NEIGHBORS + 1)[1]] = True
    shared = np.triu(near & near.T, 1)

    def strengths(count: int) -> NDArray:
        return rng.uniform(0.5, 1, count) * rng.choice([-1, 1], count)

    common, covariances = np.zeros((d, d)), []
    common[shared] = strengths(shared.sum())
    for _ in range(CLASSES):
        links = common.copy()
        own = rng.choice(np.flatnonzero(np.triu(~shared, 1)), shared.sum() // 4, replace=False)
        links.flat[own] = strengths(len(own))
        links += links.T
        # The thesis leaves the diagonal open. This one is definite, and the variances are made 1.
        covariance = np.linalg.inv(links + (0.1 - np.linalg.eigvalsh(links)[0]) * np.eye(d))
        covariance /= np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal()))
        samples = rng.standard_normal((SAMPLES, d)) @ np.linalg.cholesky(covariance).T
        covariances.append(np.cov(samples.T, bias=True))
    return np.array(covariances)


def objective(covariances: NDArray, penalty: JointPenalty, precisions: NDArray) -> float:
    """Computed with none of either solver's code."""
    try:
        log_det = 2 * np.log(np.linalg.cholesky(precisions).diagonal(axis1=1, axis2=2)).sum()
    except np.linalg.LinAlgError:
        return np.inf
    off = precisions * (1 - np.eye(precisions.shape[1]))
    fused = penalty.kind == "fused"
    joint = np.abs(np.diff(off, axis=0)) if fused else np.linalg.norm(off, axis=0)
    value = penalty.l1 * np.abs(off).sum() + penalty.l2 * joint.sum()
    return float(np.vdot(covariances, precisions) - log_det + value)


class Peer:
    """GGLasso's solvers, each run for a set number of iterations."""

    def __init__(self, covariances: NDArray, penalty: JointPenalty) -> None:
        kind = {"group": "GGL", "fused": "FGL"}[penalty.kind]
        self._problem = covariances, penalty.l1, penalty.l2, kind
        self._identity = np.tile(np.eye(covariances.shape[1]), (CLASSES, 1, 1))

    def admm(self, iterations: int, adaptive: bool) -> dict[str, NDArray]:
        options = {"max_iter": iterations, "update_rho": adaptive, "tol": 0.0, "rtol": 0.0}
        return admm_solver.ADMM_MGL(*self._problem, self._identity, **options)[0]

    def fewest(self, good: Callable[[NDArray], bool], most: int, adaptive: bool) -> int:
        """The first ADMM iteration whose answer is good, or else `most`, from one watched run."""
        prox, count = admm_solver.prox_p, 0

        def watched(*args: object) -> NDArray:
            nonlocal count
            count += 1
            if good(theta := prox(*args)):
                raise StopIteration
            return theta

        with patch.object(admm_solver, "prox_p", watched), contextlib.suppress(StopIteration):
            self.admm(most, adaptive)
        return count

    def ppdna_round(self, start: dict[str, NDArray], done: int) -> dict[str, NDArray]:
        """One more round, at the σ that its own schedule would have reached."""
        schedule = {
            "max_iter": 1,
            "sigma_0": ppdna_solver.get_ppdna_params()["sigma_0"] * 1.3**done,
        }
        point = start["Omega"], start["Theta"], start["X"]
        return ppdna_solver.PPDNA(*self._problem, *point, schedule, eps_ppdna=0.0)[0]


def time_peer(covariances: NDArray, penalty: JointPenalty, lower: float) -> dict[str, float]:
    def good(precisions: NDArray) -> bool:
        return objective(covariances, penalty, precisions) - lower <= TOL * abs(lower)

    small, peer = Peer(covariances[:, :8, :8].copy(), penalty), Peer(covariances, penalty)
    small.ppdna_round(small.admm(2, False), 0)
    adapted = peer.fewest(good, MOST_ITERATIONS, True)
    count = peer.fewest(good, adapted, False)
    admm, answer = timed(partial(peer.admm, count, count == adapted))
    row = {"ADMM iterations": count, "ADMM s": admm, "ADMM got there": good(answer["Theta"])}
    # As in its `warmPPDNA`, but with no time spent on the warm start's stopping rule.
    ppdna, answer = timed(partial(peer.admm, max(int(WARM_SHARE * count), 1), False))
    done = 0
    # Once it has lost to ADMM, it need not be finished.
    while not good(answer["Theta"]) and ppdna < admm:
        seconds, answer = timed(partial(peer.ppdna_round, answer, done))
        ppdna, done = ppdna + seconds, done + 1
    return row | {"PPDNA s": ppdna, "PPDNA got there": good(answer["Theta"])}


def compare(report: Report, covariances: NDArray, penalty: JointPenalty) -> float | None:
    """Add a row, and return how many times faster distsolve is than the peer's faster solver."""
    model = JointGraphicalLasso(penalty.l1, penalty.l2, penalty.kind, tol=TOL / 1000)
    model.fit_covariances(covariances)
    lower = model.objective_ - model.gap_ * abs(model.objective_)
    fit = partial(model.set_params(tol=TOL).fit_covariances, covariances)
    seconds = timed(fit, REPEATS)[0]
    excess = (objective(covariances, penalty, model.precisions_) - lower) / abs(lower)
    assert abs(excess) <= TOL
    row = {"penalty": penalty.kind, "l1": penalty.l1, "l2": penalty.l2}
    row |= {"largest component": int(np.bincount(components(covariances, penalty)).max())}
    row |= {"steps": model.n_iter_, "excess": excess, "distsolve s": seconds}
    speedup = None
    if admm_solver:
        with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings(action="ignore"):
            row |= time_peer(covariances, penalty, lower)
        speedup = min(row["ADMM s"], row["PPDNA s"]) / seconds
    report.add(f"{covariances.shape[1]} variables, {CLASSES} classes", row)
    return speedup


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--variables", type=int, default=500)
    args = parser.parse_args()
    report = Report(args.json, args.quick)
    covariances = network_covariances(20 if args.quick else args.variables)
    penalties = [JointPenalty(kind, *level) for kind in ("group", "fused") for level in LEVELS]
    speedups = {penalty: compare(report, covariances, penalty) for penalty in penalties}
    for penalty, speedup in speedups.items():
        if speedup:
            figure = f"Times faster than GGLasso: {penalty.kind}, l1 = {penalty.l1}"
            report.check(figure, speedup, "≥", SPEEDUP)


if __name__ == "__main__":
    main()
