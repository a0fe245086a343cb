import threading

import numpy as np
from threadpoolctl import threadpool_info

from graphs.neighbors.search.exact import serial_products
from storage.machine.threads import ThreadPool


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_overlapping_searches_leave_blas_as_it_was():
    first, second = (serial_products(np.zeros((1, 30))) for _ in range(2))
    before = blas_threads()
    first.__enter__()
    second.__enter__()
    first.__exit__(None, None, None)
    assert blas_threads() == {1}
    last = threading.Thread(target=second.__exit__, args=(None, None, None))
    last.start()
    last.join()
    assert blas_threads() == before


def test_a_pool_can_leave_its_caller_out_and_restores_the_stack_size():
    for size in (1, 2):
        pool, barrier = ThreadPool(size), threading.Barrier(size, timeout=30)
        pool.leave_caller_out()
        used = pool.map(lambda _, b=barrier: (b.wait(), threading.get_ident())[1], range(size))
        pool.close()
        assert len(set(used) - {threading.get_ident()}) == size
    assert threading.stack_size() == 0
