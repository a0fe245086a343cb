import errno
import os
from contextlib import closing, contextmanager

import numpy as np
import psutil
import pytest

from storage.arrays import pages
from storage.arrays.pages import Heat, Pager, Paging, Use
from storage.errors import InputError

MB = 2**20


@pytest.fixture(params=["attached", "detached"])
def start(request, tmp_path, monkeypatch):
    """Makes a pager in a process that seems to hold nothing but its arrays."""
    monkeypatch.setattr(pages, "MOST_MAPPED_BLOCKS", 0 if request.param == "detached" else 99)
    for name in ("MARGIN_BYTES", "SLACK_BYTES", "COMPILER_BYTES"):
        monkeypatch.setattr(pages, name, 0)

    def start(limit, count):
        pager = Pager(Paging(limit, 0, str(tmp_path)), 1, count)
        held = lambda _: sum(p.mapping.size for same in pager._resident.values() for p in same)  # noqa: E731
        monkeypatch.setattr(pages, "used_bytes", held)
        return closing(pager), [pager.new_block() for _ in range(count)]

    return start


@contextmanager
def visit(block):
    block.pager.plan_round()
    block.pager.enter(block)
    yield
    block.pager.leave(block, True)


def filed(blocks):
    return sorted(paged.heat for block in blocks for paged in block.in_files)


def test_arrays_keep_their_values_as_they_come_and_go(start, tmp_path):
    rng, (pager, blocks), held = np.random.default_rng(0), start(3 * MB, 4), {}
    descriptors = psutil.Process().num_fds()
    with pager as pager:
        for turn in range(1, 400):
            with visit(block := blocks[number := rng.integers(4)]):
                array = block.zeros((rng.integers(1, 40_000), 2), np.int32, Heat(rng.integers(6)))
                assert not array.any()
                # A view alone must keep its memory.
                held[number, rng.integers(9)] = array[::2]
                own = [view for (owner, _), view in held.items() if owner == number]
                assert all(len(np.unique(view - np.arange(2) * view.any())) == 1 for view in own)
                for view in own:
                    assert not view.any() or view[0, 0] == block.last
                    view[:] = turn + np.arange(2)
                block.last = turn
                del array, own, view
        pager._remover.submit(int).result()  # Files are removed in the background, in order.
        # A failed assertion prints its operands, and a detached array cannot be read.
        in_files, files, arrays = len(filed(blocks)), len(list(tmp_path.glob("*/*"))), len(held)
        assert 5 < in_files == files < arrays
        assert psutil.Process().num_fds() <= descriptors
    assert not list(tmp_path.iterdir())


def test_the_hottest_stay_in_memory_unless_they_are_set_aside(start):
    class Keeper:
        pass

    def sweep():
        for block in 2 * blocks:
            with visit(block):
                pass

    (pager, blocks), arrays, keeper = start(13 * MB + MB // 2, 10), [], Keeper()
    with pager as pager:
        for heat in (Heat.READ, Heat.SWEPT):
            for block in blocks:
                with visit(block):
                    arrays.append(block.zeros(MB, np.uint8, heat))
        sweep()
        assert set(filed(blocks)) == {Heat.READ}
        hot = [paged for block in blocks for paged in block.arrays.values() if paged.heat > 1]
        for block in blocks:
            with visit(block):
                pager.set_aside(block, keeper)
                arrays.append(block.zeros(MB, np.uint8, Heat.READ))
        sweep()
        assert set(filed(blocks)) == {Heat.IDLE}
        del keeper, arrays[20:]
        sweep()
        assert not any(paged.mapping.path for paged in hot)


def test_a_file_takes_no_memory_and_if_detached_no_address_space(start):
    (pager, [block]), process = start(0, 1), psutil.Process()
    with pager as pager:
        with visit(block):
            array, shared = (
                block.zeros(2**23, float, Heat.READ),
                block.zeros(MB, float, 1, Use.PUBLISHED),
            )
            array[:], shared[:], size = 1, 2, array.nbytes
            before = process.memory_info()
        after = process.memory_info()
        assert after.rss < before.rss - 0.9 * size
        assert (after.vms < before.vms - 0.9 * size) == pager.detaches
        assert shared.sum() == 2 * MB
        with visit(block):
            assert array.sum() == 2**23


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EOPNOTSUPP])
def test_a_full_disk_is_an_error_and_a_plain_one_is_not(code, start, monkeypatch):
    def refuse(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(os, "posix_fallocate", refuse, raising=False)
    pager, [block] = start(0, 1)

    def page():
        with visit(block):
            array = block.zeros(3 * MB, np.uint8, Heat.READ)
            array[MB] = 7
        with visit(block):
            return int(array.sum())

    with pager:
        if code == errno.ENOSPC:
            with pytest.raises(InputError, match="cannot page to the folder .*: No space"):
                page()
        else:
            assert page() == 7


def test_arrays_of_huge_pages_are_aligned_and_come_back_at_their_addresses(start):
    pager, blocks = start(0, 2)
    with pager:
        with visit(blocks[0]):
            arrays = [blocks[0].zeros(4 * MB - 4096, np.uint8, Heat.READ) for _ in range(3)]
            for value, array in enumerate(arrays):
                array[:] = value
        with visit(blocks[0]):
            assert [array[[0, -1]].tolist() for array in arrays] == [[0, 0], [1, 1], [2, 2]]
        assert {array.ctypes.data % (2 * MB) for array in arrays} == {0}
