from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy.spatial.distance import cdist
from sklearn.datasets import make_blobs
from sklearn.decomposition import PCA
from sklearn.neighbors import NearestNeighbors

import distsolve
from distsolve import InputError, plot_clusters, plot_dendrogram, plot_scores, plot_table
from distsolve._plots import layout

X, BLOB = make_blobs([200, 120, 80], 8, shuffle=False, random_state=0)
# A quarter of the first blob is of another type, and half of the second of no known one.
TYPES = np.repeat(["T cell", "NK", "B cell", None, "$x^$"], [150, 50, 60, 60, 80])


@pytest.fixture(scope="module")
def fit():
    return distsolve.ConvexClustering(n_clusters=3).fit(X)


def ticks(ax):
    return [label.get_text() for label in ax.get_yticklabels()]


def cells(ax):
    found = ax.tables[0].get_celld()
    rows, columns = max(found)
    texts = np.array([found[key].get_text().get_text() for key in sorted(found)])
    return {name: rest for name, *rest in texts.reshape(rows + 1, columns + 1).T[1:].tolist()}


@pytest.mark.parametrize("kind", [list, pd.Categorical, lambda t: pd.Series(t, dtype="string")])
def test_branches_are_named_for_their_types_and_bars_have_their_shares(fit, ax, kind):
    plot_dendrogram(fit, types=kind(TYPES), names={1: "mine"}, ax=ax)
    assert sorted(ticks(ax)) == ["#0: T cell (200)", "#1: mine (120)", r"#2: \$x^\$ (80)"]
    boxes = [path.get_extents() for path in ax.collections[2].get_paths()]
    whole = max(box.width for box in boxes)
    shares = [(ticks(ax)[round(b.y0 + b.height / 2)][1], round(b.width / whole, 9)) for b in boxes]
    assert shares == [("0", 0.75), ("0", 0.25), ("1", 1), ("2", 1)]
    ax.figure.draw_without_rendering()


def test_the_branches_at_each_count_are_that_cut(fit, ax):
    plot_dendrogram(fit.tree_, n_clusters=12, ax=ax)
    row_of = np.argsort([int(text[1:].split()[0]) for text in ticks(ax)])[fit.tree_.cut(12)]
    assert [int(text.split("(")[1][:-1]) for text in ticks(ax)] == np.bincount(row_of).tolist()
    arms = [arm for line in ax.collections[0].get_segments() for arm in (line[:2], line[2:])]
    for x, label in zip(ax.get_xticks(), ax.get_xticklabels(), strict=True):
        crossed = [arm[0, 1] for arm in arms if len(arm) and min(arm[:, 0]) <= x < max(arm[:, 0])]
        labels = fit.tree_.cut(k := int(label.get_text()))
        spans = sorted((min(row_of[labels == j]), max(row_of[labels == j])) for j in range(k))
        assert sum(high - low + 1 for low, high in spans) == 12
        assert all(low <= y <= high for y, (low, high) in zip(sorted(crossed), spans, strict=True))


def test_scores_mark_the_best_and_the_chosen(fit, ax):
    plot_scores(fit.result_, n_clusters=7, ax=ax)
    curve, best, chosen = ax.lines
    assert dict(curve.get_xydata().tolist()) == fit.tree_.scores
    assert best.get_ydata()[0] == fit.tree_.scores[best.get_xdata()[0]] == max(curve.get_ydata())
    assert chosen.get_xdata()[0] == 7
    assert plot_scores(fit, ax=Figure()).lines[2].get_xdata()[0] == 3


def test_the_table_has_each_clusters_facts(fit, ax):
    table = cells(plot_table(fit, names=["a", "b", "c"], types=TYPES, ax=ax))
    means = np.array([X[k == BLOB].mean(axis=0) for k in range(3)])
    assert table == {
        "cluster": ["#0: a", "#1: b", "#2: c"],
        "size": ["200", "120", "80"],
        "share": ["50.0%", "30.0%", "20.0%"],
        "probability": [f"{fit.probabilities_[k == BLOB].mean():.2f}" for k in range(3)],
        "typical rows": [", ".join(map(str, row[:3])) for row in cdist(means, X).argsort()],
        "commonest type": ["T cell (75%)", "B cell (100%)", r"\$x^\$ (100%)"],
    }
    # The fit's probabilities and typical rows are not those of another cut.
    other = cells(plot_table(fit, n_clusters=1, ax=Figure()))
    assert other == {"cluster": ["#0"], "size": ["400"], "share": ["100.0%"]}


@pytest.mark.parametrize("most_pieces", [700, 30])
def test_the_graph_parts_groups_that_two_components_mix(ax, monkeypatch, most_pieces):
    def mixed(places, labels):
        nearest = NearestNeighbors(n_neighbors=1).fit(places).kneighbors()[1][:, 0]
        return (labels[nearest] != labels).any(axis=1).mean()

    monkeypatch.setattr(layout, "MOST_PIECES", most_pieces)
    points, blob = make_blobs(800, 20, centers=8 * np.eye(20), random_state=0)
    model = distsolve.ConvexClustering(n_clusters=20).fit(points)
    dots = plot_clusters(model, points, ax=ax).collections[0]
    assert mixed(dots.get_offsets(), dots.get_facecolors()) < 0.05
    assert mixed(PCA(2).fit_transform(points), blob[:, None]) > 0.4
    assert (ax.get_title(), len(ax.texts)) == ("20 clusters", 20)
    again = plot_clusters(model.result_, ax=Figure()).collections[0]
    np.testing.assert_array_equal(again.get_offsets(), dots.get_offsets())


def test_points_are_drawn_if_narrow_or_asked_for(fit):
    assert plot_clusters(fit, X, layout="points", ax=Figure()).get_xlabel().startswith("PC 1")
    ax = plot_clusters(fit, X[:, :2], types=TYPES, ax=Figure())
    assert sorted(ax.collections[0].get_offsets().tolist()) == sorted(X[:, :2].tolist())
    written = {text.get_text(): text.get_position() for text in ax.texts}
    assert written["B cell"] in map(tuple, X[BLOB == 1, :2])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("points", "options", "title"),
    [
        (np.ones((5, 4)), {}, "1 cluster of 5 points"),
        (X[:150], {"n_clusters": 120}, "120 clusters of 150 points"),
        (
            np.r_[X[:40] + 99, X[:320], X[:9]],
            {"n_clusters": 2, "min_cluster_size": 60},
            "2 clusters of 329 points, and 40 strays",
        ),
    ],
)
def test_odd_trees_render(points, options, title):
    model, figure = distsolve.ConvexClustering(**options).fit(points), Figure()
    types = np.arange(len(points)) % 3
    assert plot_dendrogram(model, types=types, ax=figure.add_subplot(221)).get_title() == title
    plot_scores(model, ax=figure.add_subplot(222))
    sizes = cells(plot_table(model, types=types, ax=figure.add_subplot(223)))["size"]
    assert list(map(int, sizes)) == sorted(np.unique_counts(model.labels_)[1])[::-1][:100]
    dots = plot_clusters(model, ax=figure.add_subplot(224)).collections[0].get_offsets()
    assert np.isfinite(dots).all(axis=1).sum() == len(points)
    figure.draw_without_rendering()


def test_bad_arguments_are_named(fit):
    plain = replace(fit.result_, tree=None)
    path = distsolve.solve_path([0.0, 1.0], distsolve.Graph([(0, 1)]), [1.0])
    for call, message in [
        (lambda: plot_scores(plain), "Result has no cluster tree"),
        (lambda: plot_table(distsolve.ConvexClustering()), "fit it first"),
        (lambda: plot_clusters(BLOB, X, layout="graph"), "no cluster tree"),
        (lambda: plot_clusters(BLOB, X, n_clusters=2), "no cluster tree"),
        (lambda: plot_clusters(plain), "give the points"),
        (lambda: plot_clusters(fit, layout="umap"), "not 'umap'"),
        (lambda: plot_dendrogram(fit, step=1), "step is for a ClusterPath"),
        (lambda: plot_dendrogram(path, types=[0, 1]), "not a ClusterPath"),
        (lambda: plot_dendrogram(fit, n_clusters=401), "cannot be cut into 401"),
        (lambda: plot_scores(fit, n_clusters=0), "whole number from 1"),
        (lambda: plot_table(fit, names=["a"]), "1 entries, for 3 clusters"),
        (lambda: plot_table(fit, names="abc"), "must be a list"),
        (lambda: plot_table(fit, names={"0": "a"}), "key '0'"),
        (lambda: plot_table(fit, types=TYPES[1:]), r"400 points, but its shape is \(399,\)"),
        (lambda: plot_table(fit, types=[np.nan] * 400), "only missing"),
        (lambda: plot_clusters([0] * 1001, range(1001), types=range(1001)), "1,000 distinct"),
    ]:
        with pytest.raises(InputError, match=message):
            call()
