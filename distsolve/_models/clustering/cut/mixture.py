"""A Gaussian mixture, fitted by expectation-maximisation from a partition.

The method is that of Dempster, Laird and Rubin, "Maximum likelihood from incomplete data via the EM
algorithm" (1977). scikit-learn's takes no weights, and the command line does not load it.
"""

import numpy as np

from graphs.cuts.adjacency import Floats
from graphs.partition.subgraph import Labels

# It starts near its end, and only the borders are wanted.
STEPS = 15
# This share of the data's variance keeps a flat direction from dividing by zero.
RIDGE = 1e-9


def mixture_labels(points: Floats, sizes: Floats, labels: Labels) -> Labels:
    """Each point's likeliest component. A point counts `sizes` times."""
    points = points - points.mean(axis=0)
    points /= np.abs(points).max() or 1.0
    (n, d), ridge = points.shape, RIDGE * (points.var() or 1.0)
    shares = np.zeros((labels.max() + 1, n))
    shares[labels, np.arange(n)] = 1.0
    for _ in range(STEPS):
        shares *= sizes
        totals = shares.sum(axis=1) + RIDGE
        means = shares @ points / totals[:, None]
        scatters = np.array(
            [
                (points - mean).T * own @ (points - mean)
                for mean, own in zip(means, shares, strict=True)
            ]
        )
        # Each component borrows d + 2 points' worth of the pooled covariance, as if from a prior.
        pooled = scatters.sum(axis=0) / sizes.sum() + ridge * np.eye(d)
        covariances = (scatters + (d + 2) * pooled) / (totals + d + 2)[:, None, None]
        for k, whitener in enumerate(np.linalg.inv(np.linalg.cholesky(covariances))):
            white = (points - means[k]) @ whitener.T
            scale = np.log(totals[k]) + np.log(np.diag(whitener)).sum()
            shares[k] = scale - np.einsum("ij,ij->i", white, white) / 2
        shares -= shares.max(axis=0)
        with np.errstate(under="ignore"):
            np.exp(shares, out=shares)
        shares /= shares.sum(axis=0)
    return shares.argmax(axis=0).astype(np.int32)
