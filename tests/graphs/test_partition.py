import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from distsolve import knn_graph
from graphs.partition.bisection import bisect, locate, metis_owners
from graphs.partition.blocks import Partition, build_subgraph
from graphs.partition.components import component_labels
from graphs.partition.contraction import join

seeded = settings(max_examples=50, deadline=None, derandomize=True)


def random_edges(rng, n):
    return rng.integers(n, size=(rng.integers(3 * n), 2))


@seeded
@given(seed=st.integers(0, 2**32), n=st.integers(1, 60))
def test_components_are_scipys(seed, n):
    edges = random_edges(np.random.default_rng(seed), n)[::3]
    links = sparse.coo_array((np.ones(len(edges)), edges.T), shape=(n, n))
    np.testing.assert_array_equal(component_labels(edges, n), connected_components(links, False)[1])


@seeded
@given(seed=st.integers(0, 2**32), n=st.integers(1, 60), count=st.integers(1, 6))
def test_blocks_and_their_halos_make_up_the_graph(seed, n, count):
    rng = np.random.default_rng(seed)
    edges, owners = random_edges(rng, n), rng.integers(count, size=n).astype(np.uint16)
    partition = Partition.of(owners, count)
    records, bounds = partition.route(edges, np.ones(len(edges)), 0)
    parts, rows = [], []
    for block in range(count):
        part, placement = build_subgraph(
            records[bounds[block] : bounds[block + 1]], partition.bounds, block
        )
        parts.append(part)
        rows.append(np.flatnonzero(owners == block)[np.argsort(placement.nodes)])
    origins = [np.zeros(part.halo.size, int) for part in parts]
    for block, part in enumerate(parts):
        for peer, sent, _ in part.halo.links():
            origins[peer][parts[peer].halo.owners() == block] = part.halo.sends[sent]
    members = dict(enumerate(zip(parts, origins, strict=True)))
    whole = join(members, np.zeros(count, int), partition.bounds).graph
    found = np.sort(np.concatenate(rows)[np.column_stack([whole.tails, whole.heads])])
    expected = {tuple(sorted(edge)) for edge in edges.tolist() if edge[0] != edge[1]}
    assert sorted(map(tuple, found.tolist())) == sorted(expected)


@pytest.mark.parametrize("count", [2, 7])
def test_planes_balance_blocks_despite_outliers(count):
    points = np.random.default_rng(0).normal(size=(7000, 3))
    points[:3] *= 1e9
    sizes = np.bincount(locate(bisect(points, count), points))
    np.testing.assert_allclose(sizes, 7000 / count, rtol=0.01)


def test_metis_cuts_few_edges_and_counts_a_hubs_work():
    edges = knn_graph(np.random.default_rng(0).random((4000, 2))).edges
    spokes = np.column_stack([np.zeros(2000, int), np.arange(1, 2001)])
    owners = metis_owners(np.concatenate([edges, spokes]), 4000, 8)
    assert (owners[edges[:, 0]] != owners[edges[:, 1]]).mean() < 0.1
    work = np.bincount(owners[np.concatenate([edges, spokes])].ravel())
    assert work.max() < 1.15 * work.mean()
