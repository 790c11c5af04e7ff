"""Stopping jobs on Ctrl-C.

Python delivers a signal only to its main thread, and jobs run in other threads. So the signal's
handler sets a flag, which each job polls by calling `check`.
"""

import signal
import threading
from types import FrameType

POLL_INTERVAL = 0.2
"""The seconds that a job may work between two calls of `check`. A longer interval makes Ctrl-C feel
slow, and a shorter one leaves compiled loops more often."""

_stop_requested = threading.Event()


class Interrupted(BaseException):
    """The user has asked to stop. It is not an `Exception`, so nothing takes it for a failure."""


def check() -> None:
    """Raise `Interrupted` if the user has pressed Ctrl-C."""
    if _stop_requested.is_set():
        raise Interrupted("stopped by Ctrl-C; the next run resumes here")


def listen() -> None:
    """Install a handler of Ctrl-C that stops all jobs, and then calls the previous handler."""
    previous_handler = signal.getsignal(signal.SIGINT)

    def handler(signal_number: int, frame: FrameType | None) -> None:
        _stop_requested.set()
        assert callable(previous_handler)
        previous_handler(signal_number, frame)

    _stop_requested.clear()
    if callable(previous_handler) and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGINT, handler)
