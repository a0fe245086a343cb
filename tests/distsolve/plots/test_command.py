import errno
import json

import numpy as np
import pytest
from matplotlib.figure import Figure

import distsolve
from distsolve._cli import main


@pytest.fixture(scope="module")
def stores(tmp_path_factory, blobs):
    folder = tmp_path_factory.mktemp("stores")
    graph = distsolve.knn_graph(blobs, n_neighbors=5, phi=0, connect=True)
    distsolve.solve(blobs, graph, 3.0, tol=1e-9, out=folder / "result")
    distsolve.solve(blobs, graph, 6.0, sample_weight=np.full(60, 2.0), out=folder / "weighted")
    distsolve.solve_path(blobs, graph, [3.0, 1e-5, 1000.0], out=folder / "path")
    table = np.column_stack([blobs, np.zeros(60)])
    np.savetxt(folder / "points.csv", table, delimiter=",", header="x,y,z", comments="")
    return folder


@pytest.fixture
def plot(stores, tmp_path, monkeypatch, capsys):
    """Run the command; return its status, and its facts or else its error."""
    monkeypatch.chdir(tmp_path)
    for store in stores.iterdir():
        (tmp_path / store.name).symlink_to(store)

    def run(line):
        status = main(["plot", *line.split(), "--json", "--quiet"])
        out, err = capsys.readouterr()
        return status, json.loads(out or "{}"), err

    return run


@pytest.fixture
def drawn(monkeypatch):
    """The axes of each figure saved."""
    axes = []

    def save(figure, path, **options):
        axes.extend(figure.axes)
        path.touch()

    monkeypatch.setattr(Figure, "savefig", save)
    return axes


@pytest.mark.parametrize(
    ("line", "kind", "step", "start"),
    [
        ("result --out a.png", "clusters", None, b"\x89PNG"),
        ("path --out a.SVG", "path", 0, b"<?xml"),
        ("path --out a.pdf --kind dendrogram --step -1", "dendrogram", 2, b"%PDF"),
        ("path --out a.png --kind convergence", "convergence", None, b"\x89PNG"),
    ],
)
def test_kinds_and_formats(plot, tmp_path, line, kind, step, start):
    status, facts, err = plot(line)
    assert (status, facts["kind"], facts["step"], err) == (0, kind, step, "")
    assert (tmp_path / facts["out"]).read_bytes().startswith(start)


@pytest.mark.parametrize(
    ("line", "origin", "error"),
    [
        ("result", "recovered", 1e-3),
        ("path --kind clusters", "centroids", 1e-3),
        ("weighted --points points.csv --columns x,y", "given", 1e-15),
        ("path --kind clusters --points points.csv --id-column z", "given", 1e-15),
    ],
)
def test_the_points_are_drawn_where_they_were(plot, drawn, blobs, line, origin, error):
    status, facts, err = plot(f"{line} --out a.png")
    assert (status, facts["points"], err) == (0, origin, "")
    places = np.asarray(drawn[0].collections[0].get_offsets())
    np.testing.assert_allclose(np.sort(places, axis=0), np.sort(blobs, axis=0), atol=error)
    assert drawn[0].get_title().startswith("3 clusters")


def test_sample_weights_leave_only_centroids_and_a_warning(plot, drawn):
    status, facts, err = plot("weighted --out a.png")
    assert (status, facts["points"]) == (0, "centroids")
    assert "--points" in err
    assert len(np.unique(drawn[0].collections[0].get_offsets(), axis=0)) == 3


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("result --out a.jpg", ".png, .svg or .pdf"),
        ("result --out absent/a.png", "does not exist"),
        ("result --out result/a.png", "inside result"),
        ("absent --out a.png", "absent"),
        ("points.csv --out a.png", "points.csv"),
        ("result --out a.png --kind dendrogram", "holds one result"),
        ("result --out a.png --step 0", "--step needs"),
        ("path --out a.png --step 3", "steps 0 to 2"),
        ("path --out a.png --columns x", "--points"),
        ("path --out a.png --points points.csv", "3 columns, but the path has 2"),
        ("path --out a.png --points points.csv --kind convergence", "draws no points"),
    ],
)
def test_bad_requests_write_nothing(plot, tmp_path, line, message):
    before = set(tmp_path.iterdir())
    status, _, err = plot(line)
    assert status == 2
    assert message in err
    assert set(tmp_path.iterdir()) == before


def test_an_earlier_picture_goes_only_when_asked_and_replaced(plot, tmp_path, monkeypatch):
    def fill_disk(figure, path, **options):
        path.write_text("half")
        raise OSError(errno.ENOSPC, "No space left on device")

    picture = tmp_path / "a.png"
    picture.write_text("old")
    assert plot("result --out a.png")[0] == 2
    with monkeypatch.context() as patch:
        patch.setattr(Figure, "savefig", fill_disk)
        assert plot("result --out a.png --overwrite")[0] == 2
    assert picture.read_text() == "old"
    assert plot("result --out a.png --overwrite")[0] == 0
    assert picture.read_bytes().startswith(b"\x89PNG")
