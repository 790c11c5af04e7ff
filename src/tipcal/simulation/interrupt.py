"""Stopping on Ctrl-C. Python tells only its main thread, and jobs run in others."""

import signal
import threading
from types import FrameType

PATIENCE = 0.2
"""Seconds that a job may work between two calls of `check`."""

_asked = threading.Event()


class Interrupted(BaseException):
    """The user has asked to stop. It is no `Exception`, so that it cannot pass for a failure."""


def check() -> None:
    if _asked.is_set():
        raise Interrupted("stopped by Ctrl-C; the next run resumes here")


def listen() -> None:
    """From now on, let Ctrl-C stop the jobs of all threads, and then do what it did before."""
    previous = signal.getsignal(signal.SIGINT)

    def handle(number: int, frame: FrameType | None) -> None:
        _asked.set()
        assert callable(previous)
        previous(number, frame)

    _asked.clear()
    if callable(previous) and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGINT, handle)
