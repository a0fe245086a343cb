import numpy as np
import pytest
import zarr

from storage.arrays import raw
from storage.errors import InputError

ROWS = np.random.default_rng(0).integers(256, size=(50, 7), dtype=np.uint8)


@pytest.fixture
def array(tmp_path, monkeypatch):
    monkeypatch.setattr(raw, "CHUNK_BYTES", 60)
    return raw.RawArray.write(tmp_path / "a", 50, 7, ROWS.__getitem__)


def test_zarr_reads_the_same_rows(array):
    np.testing.assert_array_equal(zarr.open_array(array.path)[:], ROWS)
    for start, stop in [(0, 50), (7, 9), (8, 16), (49, 50)]:
        np.testing.assert_array_equal(array.read(start, stop), ROWS[start:stop])


@pytest.mark.parametrize("harm", [None, lambda data: data[:9], lambda data: data[1:] + data[:1]])
def test_a_missing_or_damaged_chunk_is_an_error(array, harm):
    chunk = array.path / "c.2.0"
    data = chunk.read_bytes()
    chunk.unlink()
    if harm:
        chunk.write_bytes(harm(data))
    with pytest.raises(InputError, match="damaged: chunk 2"):
        array.read(0, 50)
