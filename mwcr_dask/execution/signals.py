"""Ctrl-C and SIGTERM, put off until the driver is between two steps."""

import signal
import threading
import time
from types import FrameType
from typing import Any

from mwcr_dask.errors import Interrupted

GRACE_SECONDS = 10.0  # for the last save; Kubernetes kills a pod after 30
ECHO_SECONDS = 1.0  # a wrapper script may pass on a Ctrl-C that the terminal has sent already


class StopSignals:
    def __init__(self) -> None:
        self._name = ""
        self._received: float | None = None
        self._previous: dict[signal.Signals, Any] = {}

    def __enter__(self) -> "StopSignals":
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                # None is a handler set from C, which could not be put back.
                if signal.getsignal(number) not in (signal.SIG_IGN, None):
                    self._previous[number] = signal.signal(number, self._handle)
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, handler)

    def check(self) -> None:
        if self._received is not None:
            raise Interrupted(f"Stopped by {self._name}.")

    def check_grace(self) -> None:
        if self._received is not None and time.monotonic() > self._received + GRACE_SECONDS:
            self.check()

    def _handle(self, number: int, frame: FrameType | None) -> None:
        if self._received is None:
            self._name = "Ctrl-C" if number == signal.SIGINT else "SIGTERM"
            self._received = time.monotonic()
        elif number == signal.SIGINT and time.monotonic() > self._received + ECHO_SECONDS:
            self.check()
