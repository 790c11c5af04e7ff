"""The lines that show what a job is doing, while an external program keeps it busy."""

import sys
import time

from tipcal.text import format_quantity

_SECONDS_BETWEEN_LINES = 10.0
"""A shorter time would bury the results of a quick program among these lines."""


class LaunchLog:
    """Prints a job's launches so far, and what it knows, to the standard error stream."""

    def __init__(self, job_name: str, dt: float, time_unit: str) -> None:
        self.knowledge = ""
        """A clause on what the launches have shown so far."""
        self._job_name = job_name
        self._dt = dt
        self._time_unit = time_unit
        self._last_line_time = time.monotonic()

    def note_launch(self, launches: int, steps: int) -> None:
        """Print a line on the job's `launches` and `steps` so far, unless the last is recent."""
        if time.monotonic() - self._last_line_time < _SECONDS_BETWEEN_LINES:
            return
        self._last_line_time = time.monotonic()
        model_time = format_quantity(steps * self._dt, self._time_unit)
        line = f"{self._job_name}: launch {launches}, after a model time of {model_time}"
        print(f"{line}; {self.knowledge}" if self.knowledge else line, file=sys.stderr, flush=True)
