"""Threads that never keep the process from exiting."""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, TypeVar

T = TypeVar("T")


def fulfil(future: Future[T], function: Callable[..., T], *args: Any) -> None:
    try:
        future.set_result(function(*args))
    except BaseException as error:
        future.set_exception(error)


def in_background(function: Callable[..., T], *args: Any) -> Future[T]:
    future: Future[T] = Future()
    threading.Thread(target=fulfil, args=(future, function, *args), daemon=True).start()
    return future
