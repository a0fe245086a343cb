import numpy as np

from storage.arrays.pages import PageFile
from storage.machine.budget import resident_bytes


def test_arrays_keep_their_values_through_eviction_and_reuse(tmp_path):
    rng, file, held = np.random.default_rng(0), PageFile(str(tmp_path)), {}
    for turn in range(1, 400):
        array = file.empty((rng.integers(1, 40_000), 2), np.int32, zeroed=True)
        assert not array.any()
        array.fill(turn)
        # A view alone must keep its space from being reused.
        held[rng.integers(12)] = turn, array[::2]
        del array
        if turn % 50 == 0:
            file.evict()
        assert all((view == value).all() for value, view in held.values())
    assert sum(map(len, file._segments)) < 12 * 2**20
    assert not list(tmp_path.iterdir())


def test_eviction_frees_memory(tmp_path):
    file = PageFile(str(tmp_path))
    array = file.empty(2**23, np.float64, zeroed=False)
    array.fill(1)
    before = resident_bytes()
    file.evict()
    assert resident_bytes() < before - 0.9 * array.nbytes
    assert array.sum() == 2**23
