import numpy as np
import pytest
import zarr

from storage.arrays import raw
from storage.errors import InputError

ROWS = np.random.default_rng(0).integers(256, size=(50, 7), dtype=np.uint8)


@pytest.fixture
def array(tmp_path):
    return raw.RawArray.write(tmp_path / "a", 50, 7, ROWS.__getitem__, 60)


def test_zarr_reads_the_same_rows(array):
    np.testing.assert_array_equal(zarr.open_array(array.path)[:], ROWS)
    for start, stop in [(0, 50), (7, 9), (8, 16), (49, 50)]:
        np.testing.assert_array_equal(array.read(start, stop), ROWS[start:stop])
    for rows in ([0], [3, 4, 7, 8, 30, 49]):
        np.testing.assert_array_equal(array.take(np.array(rows)), ROWS[rows])


@pytest.mark.parametrize("harm", [None, lambda data: data[:9], lambda data: data[1:] + data[:1]])
def test_a_missing_or_damaged_chunk_is_an_error(array, harm):
    shard = array.path / "c.0.0"
    data = shard.read_bytes()
    shard.unlink()
    if harm:
        shard.write_bytes(data[:120] + harm(data[120:]))
    with pytest.raises(InputError, match=f"damaged: chunk {2 if harm else 0}"):
        array.read(0, 50)
