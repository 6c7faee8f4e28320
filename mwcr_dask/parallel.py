"""Blocks of a large array's rows, worked on by several threads.

The blocks depend on the problem alone, and their results come back in order. So a sum over them
has the same bits on any number of cores.

NumPy keeps Python's lock during `a @ b` if the result is small, however long the sums in it are.
So a block's sums over rows use `np.dot` or `np.einsum`, which let go of it.
"""

import itertools
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from typing import Any, Generic, TypeVar

Block = TypeVar("Block")
Value = TypeVar("Value")

BLOCK_CELLS = 2**18  # a few arrays of this size stay in the CPU's cache
_LEAST_ROWS = 1024  # keeps the products of a wide design efficient
_FEW_BLOCKS = 3  # are done before threads would have started
_END = object()
_threads = ContextVar("threads", default=1)


@contextmanager
def using_threads(count: int) -> Iterator[None]:
    """Outside this, and in other threads, blocks are worked on one at a time."""
    token = _threads.set(count)
    try:
        yield
    finally:
        _threads.reset(token)


def blocks_of(rows: int, width: int) -> list[slice]:
    step = max(BLOCK_CELLS // width, _LEAST_ROWS)
    return [slice(start, min(start + step, rows)) for start in range(0, rows, step)]


class _Shared(Generic[Block, Value]):
    """Blocks that each thread takes for itself: to be handed one, it would have to be woken."""

    def __init__(self, function: Callable[[Block], Value], blocks: Iterator[Block], lead: int):
        self._function, self._blocks, self._lock = function, blocks, threading.Lock()
        self._taken: deque[Future[Value]] = deque()
        self._room = threading.Semaphore(lead)  # for results that wait to be read

    def _do_next(self) -> bool:
        """Returns whether to go on."""
        outcome: Future[Any] = Future()
        with using_threads(1):
            try:
                with self._lock:
                    self._taken.append(outcome)
                    block: Any = next(self._blocks, _END)
                outcome.set_result(_END if block is _END else self._function(block))
            except BaseException as error:
                outcome.set_exception(error)
                if isinstance(error, Exception):  # it waits its turn, as Ctrl-C does not
                    return False
                raise
        return block is not _END

    def help(self) -> None:
        while self._room.acquire() and self._do_next():
            pass

    def results(self) -> Iterator[Value]:
        """The reader works too, whenever the next result is not there yet."""
        while True:
            is_ready = self._taken and self._taken[0].done()
            if not is_ready and self._room.acquire(blocking=False) and self._do_next():
                continue
            if (value := self._taken.popleft().result()) is _END:
                return
            self._room.release()
            yield value

    def close(self, helpers: int) -> None:
        self._blocks = iter(())
        self._room.release(helpers)


def in_order(function: Callable[[Block], Value], blocks: Iterable[Block]) -> Iterator[Value]:
    """As `map`. Only a few results wait at a time."""
    threads, rest = _threads.get(), iter(blocks)
    first = list(itertools.islice(rest, _FEW_BLOCKS + 1 if threads > 1 else 0))
    if len(first) <= _FEW_BLOCKS:
        yield from map(function, itertools.chain(first, rest))
        return
    shared = _Shared(function, itertools.chain(first, rest), 3 * threads)
    with ThreadPoolExecutor(threads - 1) as pool:
        try:
            for _ in range(threads - 1):
                pool.submit(copy_context().run, shared.help)  # with NumPy's errstate
            yield from shared.results()
        finally:
            shared.close(threads - 1)


@contextmanager
def meanwhile(function: Callable[[], Value], cells: int) -> Iterator[Callable[[], Value]]:
    """For work that cannot be split. Gives a call that returns its result."""
    if _threads.get() == 1 or cells <= _FEW_BLOCKS * BLOCK_CELLS:
        yield function
        return
    with ThreadPoolExecutor(1) as pool:
        yield pool.submit(function).result


def for_each(function: Callable[[Block], Any], blocks: Iterable[Block]) -> None:
    """For a function that fills its block's part of an array."""
    for _ in in_order(function, blocks):
        pass


def total(function: Callable[[Block], Any], blocks: Iterable[Block]) -> Any:
    return sum(in_order(function, blocks))
