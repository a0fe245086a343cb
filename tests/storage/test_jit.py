import math

from numba.core import caching

from storage.machine.jit import kernel


def divide(a, b):
    return a / b


def test_kernels_are_cached_release_the_gil_and_take_options():
    compiled = kernel(fastmath=True)(divide)
    assert compiled.targetoptions["nogil"]
    assert compiled.targetoptions["fastmath"]
    assert compiled.stats.cache_path is not None


def test_a_kernel_runs_where_no_cache_folder_is_writable(monkeypatch):
    def refuse(self):
        raise PermissionError

    # File modes would not stop a test run by root.
    monkeypatch.setattr(caching._CacheLocator, "ensure_cache_path", refuse)
    compiled = kernel(divide)
    assert compiled.stats.cache_path is None
    assert compiled(1.0, 0.0) == math.inf
