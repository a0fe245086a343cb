import copy
import pickle

import numpy as np
import pytest
from scipy import sparse

from graphs.graph import Graph
from storage.errors import InputError

SYMMETRIC = np.array([[9, 2, 0, 3], [2, 0, 4, 0], [0, 4, 0, 0], [3, 0, 0, 0]])


@pytest.mark.parametrize("dtype", [np.int32, np.uint64, np.float32, object])
def test_edges_are_kept_as_given_with_repeats_loops_and_zeros(dtype):
    edges = [[2, 0], [0, 2], [1, 1], [0, 1]]
    graph = Graph(np.array(edges, dtype, order="F"), [1, 2, 3, 0])
    assert (graph.edges.tolist(), graph.weights.tolist()) == (edges, [1, 2, 3, 0])
    assert (graph.edges.dtype, graph.weights.dtype, graph.n_nodes) == (np.int64, np.float64, 3)
    assert graph.edges.flags.c_contiguous


@pytest.mark.parametrize("edges", [[], np.empty((0, 2), int), sparse.csr_array((5, 5))])
def test_no_edges_is_ordinary(edges):
    graph = Graph(edges, n_nodes=5)
    assert (graph.edges.shape, graph.weights.shape, graph.n_nodes) == ((0, 2), (0,), 5)


def test_later_changes_to_the_arguments_do_not_reach_the_graph():
    edges, weights, parameters = np.array([[0, 1]]), np.array([2.0]), {"k": [np.int64(1)]}
    graph = Graph(edges, weights, parameters=parameters)
    edges[0, 0], weights[0], parameters["k"][0] = -1, np.nan, 7
    graph.parameters["k"].append(2)
    assert (graph.edges.tolist(), graph.weights.tolist()) == ([[0, 1]], [2.0])
    assert graph.parameters == {"k": [1]}


@pytest.mark.parametrize(
    "clone", [lambda graph: graph, copy.deepcopy, lambda graph: pickle.loads(pickle.dumps(graph))]
)
def test_a_graph_and_its_copies_are_immutable(clone):
    graph = clone(Graph([(1, 0)], n_nodes=4, parameters={"phi": 0.5}))
    assert (graph.weights.tolist(), graph.n_nodes, graph.parameters) == ([1], 4, {"phi": 0.5})
    for array in graph.edges, graph.weights:
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 3
    with pytest.raises(AttributeError):
        graph.n_nodes = 1


@pytest.mark.parametrize("kind", [sparse.csr_array, sparse.csc_matrix, sparse.lil_array])
@pytest.mark.parametrize("part", [np.array, np.triu, np.tril])
def test_symmetric_and_triangular_matrices_give_each_pair_once(kind, part):
    graph = Graph(kind(part(SYMMETRIC)))
    assert graph.edges.tolist() == [[0, 1], [0, 3], [1, 2]]
    assert (graph.weights.tolist(), graph.n_nodes) == ([2, 3, 4], 4)


def test_repeated_matrix_entries_add_and_stored_zeros_are_not_edges():
    graph = Graph(sparse.coo_array(([1, 2, 0], ([0, 0, 2], [1, 1, 0])), shape=(3, 3)))
    assert (graph.edges.tolist(), graph.weights.tolist()) == ([[0, 1]], [3])


def test_a_matrix_need_only_be_symmetric_to_rounding():
    assert Graph(sparse.csr_array([[0, 0.3], [0.1 + 0.2, 0]])).weights.tolist() == [0.3]


def test_an_edge_list_file(tmp_path):
    path = tmp_path / "edges.txt"
    path.write_text("2 0 0.5\n0 1 2\n")
    graph = Graph(path)
    assert (graph.edges.tolist(), graph.weights.tolist()) == ([[2, 0], [0, 1]], [0.5, 2])
    assert (graph.n_nodes, Graph(str(path), n_nodes=9).n_nodes) == (3, 9)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([(0, 1), (1, 3)], None, 3), r"Edge 1 is \(1, 3\): out of range for 3 nodes"),
        (([(0, 1), (-1, 0)],), r"Edge 1 is \(-1, 0\)"),
        (([(0, 1.5)],), "Edge 0 .* whole numbers"),
        (([(0, np.nan)],), "Edge 0 .* whole numbers"),
        (([(0, 1e30)],), "too large"),
        (([(0, 1, 2)],), r"shape \(1, 3\)"),
        (([(0, 1), (2,)],), "regular array"),
        (([("a", "b")],), "real numbers"),
        (([(0, 1), (1, 2)], [1, -1]), r"edge 1, \(1, 2\), is -1"),
        (([(0, 1)], [np.nan]), "edge 0.* nan"),
        (([(0, 1)], [np.inf]), "edge 0.* inf"),
        (([(0, 1)], [1j]), "real numbers"),
        (([(0, 1)], [1, 2]), r"shape \(1,\)"),
        (([(0, 1)], None, 2.5), "n_nodes"),
        (([], None, -1), "n_nodes"),
        ((sparse.csr_array((2, 3)),), "square"),
        ((sparse.csr_array([[0, 1], [2, 0]]),), r"\(0, 1\) is 1 but \(1, 0\) is 2"),
        ((sparse.csr_array([[0, 1, 0], [1, 0, 0], [5, 0, 0]]),), r"\(2, 0\) is 5"),
        ((sparse.csr_array([[0, 0], [-1, 0]]),), r"entry at \(1, 0\) is -1"),
        ((sparse.csr_array(SYMMETRIC), None, 5), "4 rows"),
        ((sparse.csr_array(SYMMETRIC), [1, 1, 1]), "own weights"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(InputError, match=message):
        Graph(*arguments)


@pytest.mark.parametrize("value", [object(), np.nan])
def test_parameters_must_fit_json(value):
    with pytest.raises(InputError, match="JSON"):
        Graph([], parameters={"key": value})
