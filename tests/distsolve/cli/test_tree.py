import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist
from sklearn.datasets import make_blobs

import distsolve
from distsolve._cli import main

X, BLOB = make_blobs([150, 90, 60], 5, shuffle=False, random_state=0)


@pytest.fixture(scope="module")
def stores(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stores")
    table = pd.DataFrame(X, columns=list("abcde")).assign(id=[f"r{k}" for k in range(300)])
    table["type"] = np.array(["T cell", "B cell", "NK, resting"])[BLOB]
    table.to_csv(folder / "points.csv", index=False)
    table["type"].to_csv(folder / "types.csv", index=False)
    table[["type", "id"]][1:].to_csv(folder / "short.tsv", sep="\t", index=False)
    np.save(folder / "short.npy", X[1:])
    distsolve.ConvexClustering(n_clusters=3, out=folder / "tree").fit(X)
    distsolve.ConvexClustering(gamma=0.1, out=folder / "plain").fit(X)
    return folder


@pytest.fixture
def run(stores, tmp_path, monkeypatch, capsys):
    """Run a command that must end with this status; return its facts and its error stream."""
    monkeypatch.chdir(tmp_path)
    for store in stores.iterdir():
        Path(store.name).symlink_to(store)

    def run(line, status=0):
        found = main([*line.split(), "--json"])
        out, err = capsys.readouterr()
        assert found == status, err
        return json.loads(out or "{}"), err

    return run


def test_progress_names_the_paths_steps_and_the_refit(run):
    facts, err = run("cluster points.csv --out new")
    steps = sorted(set(map(int, re.findall(r"tree's path  step (\d+)", err))))
    assert steps == list(range(1, facts["path_steps"] + 1))
    assert err.count("refit") == 1
    assert "tree" not in run("cluster points.csv --gamma 1 --method ama --out other")[1]


def test_cut_writes_the_trees_labels_with_any_ids(run):
    tree = distsolve.open_result("tree").tree
    facts, _ = run("cut tree --clusters 7 --labels l.csv")
    assert pd.read_csv("l.csv").to_dict("list") == {"label": tree.cut(7).tolist()}
    assert facts["size"] == np.bincount(tree.cut(7)).tolist()
    assert "l.csv" in run("cut tree --labels l.csv", 2)[1]
    facts, _ = run("cut tree --labels l.csv --points points.csv --overwrite")
    assert tree.scores[facts["n_clusters"]] == max(tree.scores.values())
    assert pd.read_csv("l.csv").iloc[-1].tolist() == ["r299", tree.cut(facts["n_clusters"])[-1]]


def test_info_lists_the_clusters_and_the_tree(run, capsys):
    (facts, _), tree = run("info tree"), distsolve.open_result("tree").tree
    means = [X[k == BLOB].mean(axis=0) for k in range(3)]
    assert facts["size"] == [150, 90, 60]
    assert facts["typical_rows"] == cdist(means, X).argsort()[:, :3].tolist()
    assert (facts["n_leaves"], facts["path_gap"]) == (tree.leaves.max() + 1, tree.gaps.max())
    assert [tree.scores[k] for k in facts["best_counts"]] == sorted(tree.scores.values())[:-6:-1]
    assert "refit" in facts["certificate"]
    assert not {"certificate", "n_leaves"} & set(run("info plain")[0])
    main(["info", "tree"])
    assert re.search(r"1 +90 +\d+, \d+, \d+\n", capsys.readouterr().out)


@pytest.mark.parametrize(
    ("flags", "points", "text"),
    [
        ("", "graph", "#1 (90)"),
        ("--points points.csv --names x,y,z", "graph", "#2: z (60)"),
        ("--points points.csv --columns a,e --clusters 5", "given", "5 clusters"),
        ("--layout points", "recovered", "PC 1"),
        ("--kind dendrogram --types types.csv", None, "#2: NK, resting (60)"),
        ("--kind table --types points.csv --type-column type", None, "B cell (100%)"),
        ("--kind scores --clusters 9", None, "chosen: 9"),
    ],
)
def test_plot_draws_a_stored_tree(run, flags, points, text):
    assert run(f"plot tree --out a.svg {flags}")[0]["points"] == points
    assert f"<!-- {text}" in Path("a.svg").read_text()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("cut plain --labels l.csv", "plain holds no cluster tree"),
        ("cut tree --labels l.csv --clusters 301", "cannot be cut into 301"),
        ("cut tree --labels tree/l.csv", "inside tree"),
        ("cut tree --labels points.csv --points points.csv --overwrite", "written over"),
        ("cut tree --labels l.csv --points short.npy", "299 rows, but 300"),
        ("cut tree --id-column id", "how to read --points"),
        ("plot plain --out a.png --kind table", "plain holds no cluster tree"),
        ("plot tree --out a.png --kind scores --names a", "--names needs --kind"),
        ("plot tree --out a.png --type-column a", "needs --types"),
        ("plot tree --out a.png --types short.tsv", "(299,)"),
        ("plot tree --out a.png --types short.npy", "CSV"),
        ("plot tree --out a.png --types absent.csv", "absent.csv"),
        ("plot tree --out a.png --types types.csv --type-column kind", "no column 'kind'"),
    ],
)
def test_bad_requests_write_nothing(run, line, message):
    before = set(Path().iterdir())
    assert message in run(line, 2)[1]
    assert set(Path().iterdir()) == before
