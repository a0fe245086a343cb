"""The contributing page's recipe for a model, taken from the page itself."""

import importlib
import re
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest

from distsolve import knn_graph

PAGE = Path(__file__).parents[3] / "docs/contributing.md"


@pytest.mark.parametrize(("d", "gamma"), [(2, 12.0), (9, 40.0)])
def test_a_model_in_one_file_runs_on_workers(d, gamma, client, tmp_path, monkeypatch):
    source = tmp_path / "column_clustering.py"
    source.write_text(re.search(r"```python\n(.*?)```", PAGE.read_text(), re.DOTALL)[1])
    monkeypatch.syspath_prepend(tmp_path)
    client.upload_file(str(source))
    rng = np.random.default_rng(0)
    points, c = 100 + 7 * rng.normal(size=(60, d)), rng.uniform(0.2, 5, d)
    graph = knn_graph(points, n_neighbors=5)
    model = importlib.import_module(source.stem)
    result = model.solve(points, graph, gamma, c, client=client, out=tmp_path / "result.zarr")

    x = cp.Variable(points.shape)
    jumps = cp.norm(x[graph.edges[:, 0]] - x[graph.edges[:, 1]], axis=1)
    objective = cp.sum_squares((x - points) @ np.diag(c**0.5)) / 2 + gamma * graph.weights @ jumps
    best = cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL)
    x.value = np.asarray(result.centroids)
    assert result.converged
    assert 1 < result.n_clusters < len(points)
    assert result.objective == pytest.approx(objective.value, rel=1e-10)
    assert result.objective == pytest.approx(best, rel=1e-6)
