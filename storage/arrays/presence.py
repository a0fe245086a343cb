"""Finding the chunks that a zarr array lacks. Zarr reads those as fill values, and says nothing."""

import asyncio
import itertools
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.abc.store import RangeByteRequest, SuffixByteRequest
from zarr.core.buffer import default_buffer_prototype
from zarr.core.sync import sync

Spans = Sequence[tuple[int, int]]
# In a shard's index, the offset and the length of a chunk that is not there.
EMPTY = 2**64 - 1
REQUESTS_AT_ONCE = 64


def absent_chunks(
    array: zarr.Array, spans: Spans, folder: Path | None, sound: set[str]
) -> Iterator[str]:
    """Of the chunks in these ranges. Objects in `sound` are passed over, and those found whole
    are added, unless they are plain files, which are cheap to look for each time.
    """
    sizes = array.shards or array.chunks
    grid = [
        range(low // size, math.ceil(high / size)) if low < high else range(0)
        for (low, high), size in zip(spans, sizes, strict=True)
    ]
    keys = ((array.metadata.encode_chunk_key(place), place) for place in itertools.product(*grid))
    if folder is not None and not array.shards:
        yield from (key for key, _ in keys if not (folder / key).exists())
        return
    unknown = ((key, place) for key, place in keys if key not in sound)
    while batch := list(itertools.islice(unknown, REQUESTS_AT_ONCE)):
        for (key, _), whole in zip(batch, sync(_all_whole(array, batch)), strict=True):
            if whole:
                sound.add(key)
            else:
                yield key


async def _all_whole(array: zarr.Array, batch: list[tuple[str, tuple[int, ...]]]) -> list[bool]:
    return await asyncio.gather(*(_is_whole(array, key, place) for key, place in batch))


async def _is_whole(array: zarr.Array, key: str, place: tuple[int, ...]) -> bool:
    stored = array.store_path / key
    if not array.shards:
        return await stored.exists()
    codec: Any = array.metadata.codecs[0]  # type: ignore[union-attr]
    counts = [shard // chunk for shard, chunk in zip(array.shards, array.chunks, strict=True)]
    size, checksums = 16 * math.prod(counts), 4 * (len(codec.index_codecs) - 1)
    at_end = codec.to_dict()["configuration"]["index_location"] == "end"
    request = SuffixByteRequest(size + checksums) if at_end else RangeByteRequest(0, size)
    try:
        index = await stored.get(default_buffer_prototype(), request)
    except OSError:
        return True  # Reading it will say what is wrong.
    if index is None or len(index) < size:
        return index is not None
    offsets = np.frombuffer(index.to_bytes()[:size], np.uint64).reshape(*counts, 2)[..., 0]
    # The last shards reach beyond the array.
    lengths = zip(array.shape, place, array.shards, array.chunks, strict=True)
    inside = tuple(slice(math.ceil((n - k * shard) / chunk)) for n, k, shard, chunk in lengths)
    return not (offsets[inside] == EMPTY).any()
