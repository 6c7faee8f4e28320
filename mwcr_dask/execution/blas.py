"""One BLAS thread for each task.

Tasks already fill the cores, and a threaded dot product rounds by its number of threads.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from threadpoolctl import threadpool_limits

# The limit belongs to the process, so of runs that overlap only the last may lift it.
_lock = threading.RLock()
_limits = ExitStack()
_holders = 0


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    global _holders
    with _lock:
        _limits.enter_context(threadpool_limits(1, user_api="blas"))
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if _holders == 0:
                _limits.close()
