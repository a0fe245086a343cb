"""The warning is scikit-learn's too, and costs nothing until it is given."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from sklearn import exceptions

import distsolve


@pytest.mark.parametrize(("solve", "gamma"), [(distsolve.solve, 1), (distsolve.solve_path, [1])])
def test_a_filter_on_scikit_learns_warning_catches_it(solve, gamma):
    points = np.random.default_rng(0).normal(size=(30, 2))
    with pytest.warns(exceptions.ConvergenceWarning, match="duality gap") as caught:
        solve(points, distsolve.knn_graph(points), gamma, max_iter=1)
    assert [(w.category, w.filename) for w in caught] == [(distsolve.ConvergenceWarning, __file__)]
    assert isinstance(caught[0].message, UserWarning)


def test_a_solve_that_converges_does_not_import_scikit_learn():
    code = """
import sys, distsolve
points, graph = [0.0, 1.0, 10.0], distsolve.Graph([(0, 1), (1, 2)])
result, path = distsolve.solve(points, graph, 2), distsolve.solve_path(points, graph, [2])
print(result.converged, path.converged, "sklearn" in sys.modules)
"""
    environment = os.environ | {"PYTHONPATH": str(Path(distsolve.__file__).parents[1])}
    printed = subprocess.check_output([sys.executable, "-c", code], env=environment, text=True)
    assert printed == "True True False\n"
