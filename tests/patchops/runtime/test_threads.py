import subprocess
import sys
import threading

from patchops._runtime import threads

_OVERLAPPING_USERS = """
import threading, threadpoolctl, scipy.linalg
from concurrent.futures import ThreadPoolExecutor
from patchops._runtime import threads

def counts():
    return {library["num_threads"] for library in threadpoolctl.threadpool_info()}

with ThreadPoolExecutor(1) as once:
    once.submit(threadpoolctl.threadpool_limits, 2).result()
with ThreadPoolExecutor(1) as first, ThreadPoolExecutor(1) as second:
    for pools in (first, second), (second, first):
        for pool in pools:
            pool.submit(threads._serial_blas.__enter__).result()
        assert counts() == {1}
        for pool in pools:
            pool.submit(threads._serial_blas.__exit__).result()
        assert counts() == {2}
"""


def test_blas_gets_its_threads_back_whichever_user_leaves_last():
    assert subprocess.run([sys.executable, "-c", _OVERLAPPING_USERS]).returncode == 0


def test_a_limit_that_holds_for_one_thread_is_set_in_each_worker(monkeypatch):
    class Library(threading.local):
        num_threads = 4

        def set_num_threads(self, count):
            self.num_threads = count

    library, both = Library(), threading.Barrier(2, timeout=20)
    monkeypatch.setitem(vars(threads._serial_blas), "_libraries", [library])
    with threads.using(2):
        counts = list(threads.ordered_map(lambda _: (both.wait(), library.num_threads)[1], [0, 1]))
    assert counts == [1, 1]
