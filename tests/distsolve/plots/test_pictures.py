import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy.cluster import hierarchy
from scipy.spatial.distance import pdist
from sklearn.cluster import KMeans

import distsolve
from distsolve import InputError, plot_clusters, plot_convergence, plot_dendrogram, plot_path

GROUPS = np.repeat([0, 1, 2], (30, 20, 10))


@pytest.fixture(scope="module")
def path(blobs):
    graph = distsolve.knn_graph(blobs, n_neighbors=5, phi=0, connect=True)
    return distsolve.solve_path(blobs, graph, [3.0, 1e-4, 1000.0, 0.1, 6.0])


def dots(ax):
    """Places and colours, sorted by the first coordinate."""
    places = np.asarray(ax.collections[0].get_offsets())
    order = np.argsort(places[:, 0])
    return places[order], ax.collections[0].get_facecolors()[order, :3]


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_each_point_is_drawn_in_its_clusters_colour_and_strays_in_grey(blobs, ax):
    labels = np.where(np.arange(60) % 10 == 0, -1, 2 - GROUPS)
    assert plot_clusters(labels, pd.DataFrame(blobs, columns=["x", "y"]), ax=ax) is ax
    (places, colours), order = dots(ax), np.argsort(blobs[:, 0])
    np.testing.assert_array_equal(places, blobs[order])
    np.testing.assert_array_equal(pdist(colours) == 0, pdist(labels[order, None]) == 0)
    np.testing.assert_array_equal(np.ptp(colours, axis=1) == 0, labels[order] == -1)
    assert legend(ax) == ["2 (27)", "1 (18)", "0 (9)", "stray (6)"]
    assert (ax.get_title(), ax.get_xlabel(), ax.get_ylabel()) == ("3 clusters", "x", "y")


def test_an_estimator_must_be_fitted(blobs, ax):
    with pytest.raises(InputError, match="fit it first"):
        plot_clusters(KMeans(3), blobs, ax=ax)
    plot_clusters(KMeans(3, random_state=0).fit(blobs), blobs, ax=ax)
    assert [text[2:] for text in legend(ax)] == ["(30)", "(20)", "(10)"]


def test_a_plane_in_many_columns_is_drawn_undistorted(blobs, ax):
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(9, 2)))[0]
    plot_clusters(GROUPS, blobs @ rotation.T + 5, ax=ax)
    np.testing.assert_allclose(np.sort(pdist(dots(ax)[0])), np.sort(pdist(blobs)))


def test_a_sample_keeps_small_clusters(ax):
    labels = np.zeros(100_000, int)
    labels[:500] = np.arange(1, 501)
    plot_clusters(labels, np.arange(100_000) / 2, ax=ax)
    places, colours = dots(ax)
    assert len(np.unique(places, axis=0)) == 40_000
    np.testing.assert_array_equal(places[:, 0], places[:, 1] / 2)
    np.testing.assert_array_equal(places[:500, 1], np.arange(500))
    assert len(np.unique(colours, axis=0)) == 501
    assert ax.get_title() == "501 clusters\n40,000 of 100,000 points drawn"


def test_tracks_join_each_points_centroids_in_order_of_gamma(path, blobs, ax):
    plot_path(path, blobs, ax=ax)
    stops = [blobs, *(path[k].centroids for k in np.argsort(path.gammas))]
    expected = {tuple(move) for k in range(5) for move in np.hstack(stops[k : k + 2])}
    assert {tuple(move.ravel()) for move in ax.collections[1].get_segments()} == expected
    assert ax.get_title().endswith("step 0: 3 clusters at γ = 3")


def test_the_dendrogram_is_scipys(path, ax):
    plot_dendrogram(path, ax=ax)
    tree = path.linkage()
    leaves = hierarchy.leaves_list(tree)
    bars = [s for s in ax.collections[0].get_segments() if s[0, 0] != s[1, 0]]
    for gamma in path.gammas:
        # One bar for each cluster that is new at this height, and within its leaves.
        now, before = (hierarchy.fcluster(tree, t, "distance") for t in (gamma, gamma * 0.99))
        new = [k for k in np.unique(now) if len(set(before[now == k])) > 1]
        ends = [now[leaves[bar[:, 0].astype(int)]].tolist() for bar in bars if bar[0, 1] == gamma]
        assert sorted(ends) == [[k, k] for k in new]


def test_small_clusters_are_shaded_until_they_join_a_branch(ax):
    # The last two points meet at once, and the rest only at gamma 1000.
    points = np.r_[np.zeros(498), 100.0, 100.0]
    graph = distsolve.Graph([(i, i + 1) for i in range(499)])
    plot_dendrogram(distsolve.solve_path(points, graph, [1.0, 1000.0]), ax=ax)
    shade = ax.patches[0].get_data().values
    assert (shade[-2:] == 1000).all()
    assert (shade[:400] == 1).all()
    assert legend(ax)[-1] == "under 3 points"


def test_convergence_lays_steps_end_to_end(path, ax):
    plot_convergence(path, ax=ax)
    elapsed = 0.0
    for result, line in zip(path, ax.lines, strict=False):
        expected = [(elapsed + item.seconds, max(item.gap, 1e-16)) for item in result.history]
        np.testing.assert_allclose(line.get_xydata(), expected)
        elapsed = expected[-1][0]
    assert ax.get_title() == "5 of 5 steps converged"


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("points", "gammas"),
    [
        ([[1.0, 2.0]], None),
        ([1.0, 2.0], [0.0, 1e-300, 1e300]),
        ([[1.0, 2.0, 3.0]] * 2, [0.0, 1.0]),
        ([[1.0] * 7] * 2, [0.0]),
    ],
)
def test_degenerate_paths_render(points, gammas):
    path = distsolve.solve_path(points, distsolve.Graph([(0, len(points) - 1)]), gammas)
    figure = Figure()
    solid = "3d" if np.shape(points)[-1] > 2 else None
    plot_clusters(path[0], points, ax=figure.add_subplot(221, projection=solid))
    plot_path(path, ax=figure.add_subplot(222, projection=solid))
    plot_dendrogram(path, ax=figure.add_subplot(223))
    plot_convergence(path, ax=figure.add_subplot(224))
    figure.draw_without_rendering()


def test_bad_arguments_are_named(path, blobs):
    solid = Figure().add_subplot(projection="3d")
    for call, message in [
        (lambda: plot_clusters(path, blobs), "give one step"),
        (lambda: plot_clusters(blobs, GROUPS), r"shape \(60, 2\)"),
        (lambda: plot_clusters(GROUPS, blobs[1:]), "59 rows, but 60"),
        (lambda: plot_clusters(GROUPS, blobs, ax=solid), "3-D"),
        (lambda: plot_clusters(GROUPS, blobs, ax=[solid]), "one matplotlib Axes"),
        (lambda: plot_path(path, blobs[:, 0]), "1 column, but the path has 2"),
        (lambda: plot_path(path[0]), "must be a ClusterPath"),
        (lambda: plot_dendrogram(path, step=5), "steps 0 to 4"),
        (lambda: plot_dendrogram(path, step=0.5), "whole number"),
        (lambda: plot_convergence(GROUPS), "must be a Result"),
    ]:
        with pytest.raises(InputError, match=message):
            call()


def test_matplotlib_loads_only_to_draw():
    code = "import sys, distsolve._cli, distsolve._stores; sys.exit('matplotlib' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
