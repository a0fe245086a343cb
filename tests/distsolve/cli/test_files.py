import csv
import json
from pathlib import Path

import numpy as np
import pytest

from distsolve._cli import main
from storage.tables import text

# Two pairs, far apart, which these flags fuse.
PAIRS = [(0, 0), (10, 0), (0, 1), (10, 1)]
CLUSTER = "cluster t.csv --gamma 1 --out r.zarr --labels l.csv --json"
NEIGHBORS = "--neighbors 1 --phi 0"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(text, "BATCH_LINES", 3)

    def run(command):
        status, (out, err) = main(command.split()), capsys.readouterr()
        return status, json.loads(out or "null"), err

    return run


def save(name, cells, encoding="utf-8"):
    with open("t.csv", "w", newline="", encoding=encoding) as file:
        rows = [(cell, *point) for cell, point in zip(cells, PAIRS, strict=True)]
        csv.writer(file).writerows([(name, "x", "y"), *rows])


def labels():
    with open("l.csv", newline="", encoding="utf-8-sig") as file:
        return list(csv.reader(file))


def test_the_columns_used_and_left_out_are_reported(run):
    rows = [f"Davis,{x},Wed May 21 00:00:00 EDT 2008,{y}" for x, y in PAIRS]
    Path("t.csv").write_bytes("\r".join(["city,x,sold,y", *rows]).encode())
    status, facts, err = run(f"{CLUSTER} {NEIGHBORS}")
    assert (status, facts["columns"], facts["id_columns"]) == (0, ["x", "y"], None)
    assert facts["left_out"] == {"city": "text", "sold": "date"}
    assert "using 4 rows and 2 column(s): x, y\n" in err
    assert "leaving out city (text), sold (date)\n" in err
    assert Path("l.csv").read_bytes() == b"label\n0\n1\n0\n1\n"
    assert run("info t.csv --json")[1]["left_out"] == facts["left_out"]


@pytest.mark.parametrize(
    ("name", "ids", "flags"),
    [
        ("id", ["007", "12345678901234567890", "-5", "7"], ""),
        ("id", ["007", "12345678901234567890", "-5", "7"], "--memory-limit 64GB"),
        ("who", ["Zoë", "李", 'a, "b"', "c\nd"], ""),
        ("plot", ["1.50", "1.50", "", "1e3"], "--id-column plot"),
    ],
)
def test_ids_are_written_as_given(run, name, ids, flags):
    save(name, ids)
    status, facts, _ = run(f"{CLUSTER} {NEIGHBORS} {flags}")
    assert (status, facts["columns"], facts["id_columns"]) == (0, ["x", "y"], [name])
    assert labels() == [[name, "label"], *map(list, zip(ids, "0101", strict=True))]
    assert Path("l.csv").read_bytes().startswith(b"\xef\xbb\xbf") == (name == "who")


@pytest.mark.parametrize("ids", [["=1+1", "+A1", "-A1", "@SUM(A1)"], ["\t=1", "-1+1", "+1", "=a"]])
def test_no_text_becomes_a_formula(run, ids):
    save("=name", ids)
    assert run(f"{CLUSTER} {NEIGHBORS} --id-column 0")[0] == 0
    assert [row[0] for row in labels()] == [f"'{cell}" for cell in ["=name", *ids]]


def test_a_code_page_is_warned_of_or_named(run):
    names = ["Анна", "Борис", "Вера", "Глеб"]
    save("label", names, "cp1251")
    assert "--encoding" in run(f"{CLUSTER} {NEIGHBORS}")[2]
    assert "warning" not in run(f"{CLUSTER} {NEIGHBORS} --overwrite --encoding cp1251")[2]
    assert [row[0] for row in labels()] == ["input_label", *names]
    status, _, err = run("info t.csv --encoding klingon")
    assert (status, "not an encoding" in err) == (2, True)


def test_flags_settle_an_ambiguous_file(run):
    Path("t.csv").write_text("x;y\nm;kg\n1,250;2\n")
    assert "--header-line 2" in run("info t.csv")[2]
    assert "--decimal" in run("info t.csv --header-line 2")[2]
    assert run("info t.csv --header-line 2 --decimal , --json")[1]["columns"] == ["m", "kg"]


def test_an_edge_list_numbered_from_one_is_told_so(run):
    save("id", "abcd")
    Path("e.txt").write_text("1 3\n2 4\n")
    status, _, err = run(f"{CLUSTER} --edges e.txt")
    assert (status, "read as counted from 1" in err) == (0, True)
    status, _, err = run(f"{CLUSTER} --edges e.txt --edge-nodes rows --overwrite")
    assert (status, "numbers them from 1, give --edge-nodes from-1" in err) == (2, True)


@pytest.mark.parametrize(
    ("ids", "edges", "flags", "nodes"),
    [
        ("abcd", "edge_id,u,v\n0,0,2\n1,1,3\n", "", "rows"),
        ("abcd", "u,v\na,c\nb,d\n", "", "ids"),
        ("3210", "u,v\n3,1\n2,0\n", "--edge-nodes ids", "ids"),
        ("abcd", "x,u,v,y\n9,1,3,9\n9,2,4,9\n", "--edge-nodes from-1 --edge-columns u,v", "from-1"),
    ],
)
def test_the_summary_says_how_the_edges_were_read(run, ids, edges, flags, nodes):
    save("id", ids)
    Path("e.csv").write_text(edges)
    status, facts, err = run(f"{CLUSTER} --edges e.csv {flags}")
    assert (status, facts["edge_columns"], facts["edge_nodes"]) == (0, ["u", "v"], nodes)
    assert ([row[1] for row in labels()[1:]], "warning" in err) == (list("0101"), False)


def test_missing_values_are_refused_or_masked(run):
    Path("t.csv").write_text("x,y\n0,0\n10,5\nNA,0.5\n10,\n")
    status, _, err = run(f"{CLUSTER} {NEIGHBORS}")
    assert (status, "--missing mask leaves" in err) == (2, True)
    Path("e.csv").write_text("0 2\n1 3\n")
    assert run(f"{CLUSTER} --edges e.csv --missing mask")[1]["n_clusters"] == 2
    steps = run("path t.csv --edges e.csv --missing mask --steps 3 --out p.zarr --json")[1]
    assert (steps["n_clusters"][-1], steps["converged"]) == (2, True)


def test_metrics(run):
    Path("t.csv").write_text("x,y\n1,0\n0,1\n9,0.5\n0.5,9\n")
    command = f"{CLUSTER} {NEIGHBORS} --overwrite".replace("--gamma 1", "--gamma 9")
    np.save("d.npy", 1 - np.eye(4, k=2) - np.eye(4, k=-2))
    for flags in ("--metric cosine", "--metric precomputed --edges d.npy"):
        assert run(f"{command} {flags}")[0] == 0
        assert labels()[1:] == [["0"], ["1"], ["0"], ["1"]]
    assert "give them as --edges" in run(f"{command} --metric precomputed")[2]
