"""The warning of a solver that stopped early.

It has a module to itself because its base class imports scikit-learn, which is slow. Code that
does not otherwise need scikit-learn imports this module only when it has a warning to give.
"""

from sklearn import exceptions


class ConvergenceWarning(exceptions.ConvergenceWarning):
    """The solver stopped before the duality gap, or the stationarity, reached the tolerance.

    It is a `UserWarning`, and a filter on scikit-learn's ``ConvergenceWarning`` covers it too.

    Examples
    --------
    >>> import warnings
    >>> import distsolve
    >>> points = [[0.0, 0.0], [1.0, 3.0], [9.0, 2.0], [4.0, 7.0]]
    >>> graph = distsolve.knn_graph(points, n_neighbors=3, phi=0)
    >>> with warnings.catch_warnings(action="ignore", category=distsolve.ConvergenceWarning):
    ...     distsolve.solve(points, graph, 1.0, max_iter=1).converged
    False
    """
