"""The lines that show what a job is doing, while its model keeps it busy."""

import sys
import time

from tipcal.model.base import BaseModel
from tipcal.text import format_quantity

_SECONDS_BETWEEN_LINES = 10.0
"""A shorter time would bury the results of a quick model among these lines."""


class ProgressLog:
    """Prints a job's work so far, and what it knows, to the standard error stream."""

    def __init__(self, job_name: str, model: BaseModel) -> None:
        self.knowledge = ""
        """A clause on what the runs have shown so far."""
        self._job_name = job_name
        self._model = model
        self._last_line_time = time.monotonic()

    def note_work(self, steps: int, launches: int | None = None) -> None:
        """Print a line on the `steps` so far and a program's `launches`, unless the last is new."""
        if time.monotonic() - self._last_line_time < _SECONDS_BETWEEN_LINES:
            return
        self._last_line_time = time.monotonic()
        line = f"{self._job_name}: still running, after {steps:.3g} steps"
        if launches is not None:
            model_time = format_quantity(steps * self._model.dt, self._model.time_unit)
            line = f"{self._job_name}: launch {launches}, after a model time of {model_time}"
        print(f"{line}; {self.knowledge}" if self.knowledge else line, file=sys.stderr, flush=True)
