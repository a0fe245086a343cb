import threading
from contextlib import contextmanager

from storage.machine.settings import SharedSetting
from storage.machine.threads import ThreadPool


def test_a_setting_is_put_back_by_the_last_of_overlapping_users():
    events = []

    @contextmanager
    def change():
        events.append("set")
        yield
        events.append("put back")

    setting = SharedSetting(change)
    setting.__enter__()
    setting.__enter__()
    setting.__exit__(None, None, None)
    assert events == ["set"]
    last = threading.Thread(target=setting.__exit__, args=(None, None, None))
    last.start()
    last.join()
    assert events == ["set", "put back"]


def test_a_pool_can_leave_its_caller_out_and_restores_the_stack_size():
    for size in (1, 2):
        pool, barrier = ThreadPool(size), threading.Barrier(size, timeout=30)
        pool.leave_caller_out()
        used = pool.map(lambda _, b=barrier: (b.wait(), threading.get_ident())[1], range(size))
        pool.close()
        assert len(set(used) - {threading.get_ident()}) == size
    assert threading.stack_size() == 0
