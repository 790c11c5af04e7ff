"""Starting an external program, waiting for it, and explaining how it ended."""

import codecs
import contextlib
import errno
import os
import re
import signal
import subprocess
import time
from pathlib import Path

import psutil

from tipcal.errors import ConfigError, ModelFailure, TipcalError
from tipcal.simulation import interrupt

LOG_FILE = "run.log"

_STOP_SIGNALS = signal.SIGHUP, signal.SIGINT, signal.SIGTERM, signal.SIGKILL
_SIGNAL_BY_EXIT_STATUS = (
    # Python reports a program that was ended by the signal n with the status −n.
    {-number: number for number in _STOP_SIGNALS}
    # A shell or an MPI launcher passes that on as 128 + n.
    | {128 + number: number for number in _STOP_SIGNALS}
    # A Python wrapper passes it on as 256 − n. But 254 and 255 are common for ordinary errors.
    | {256 - number: number for number in (signal.SIGTERM, signal.SIGKILL)}
)
"""The exit statuses of a program that was stopped from outside, and of a wrapper around one."""


def execute(command: list[str], folder: Path, timeout: float) -> None:
    """Run a command in `folder` for at most `timeout` seconds, and log what it prints there.

    A ModelFailure means that the program failed or took too long, which its parameters may have
    caused. If it cannot start, or is stopped from outside, another kind of error is raised.
    """
    with (folder / LOG_FILE).open("wb") as log:
        try:
            process = psutil.Popen(
                command, cwd=folder, stdin=subprocess.DEVNULL, stdout=log, stderr=subprocess.STDOUT
            )
        except OSError as error:
            cause = _why_not_started(command[0], error)
            raise ConfigError(f"{command[0]} could not be started: {cause}.") from None
        try:
            status = _wait(process, timeout)
        finally:
            if process.poll() is None:
                _kill_with_children(process)
    if status in _SIGNAL_BY_EXIT_STATUS:
        number = int(_SIGNAL_BY_EXIT_STATUS[status])
        raise TipcalError(f"{command[0]} was stopped by signal {number}; see {folder}.")
    if status != 0:
        raise ModelFailure(f"the program ended with exit status {int(status)}")


def last_message(folder: Path) -> str:
    """Return the last line of a run's log that mentions an error, or else its very last line."""
    with (folder / LOG_FILE).open("rb") as log:
        size = log.seek(0, os.SEEK_END)
        log.seek(max(0, size - 2**16))  # A log may be huge, so only its last 64 KiB are read.
        text = log.read().decode(errors="replace")
    lines = [line.strip() for line in text.splitlines() if line.strip()]
    if not lines:
        return ""
    errors = [line for line in lines if re.search(r"error:|fatal|stop ", line, re.IGNORECASE)]
    return (errors or lines)[-1][:200]  # It is quoted within a sentence.


def _wait(process: psutil.Popen, timeout: float) -> int:
    """Return the process's exit status. Ctrl-C and the timeout end the wait with an error."""
    deadline = time.monotonic() + timeout
    while (remaining := deadline - time.monotonic()) > 0:
        try:
            return process.wait(min(remaining, interrupt.POLL_INTERVAL))
        except psutil.TimeoutExpired:
            pass
        finally:
            # Ctrl-C reaches the program too. Its exit must not then count as the model's failure.
            interrupt.check()
    raise ModelFailure(f"the program ran past its timeout of {timeout:g} s")


def _kill_with_children(process: psutil.Popen) -> None:
    for member in (*process.children(recursive=True), process):
        with contextlib.suppress(psutil.NoSuchProcess):
            member.kill()
    process.wait()


def _why_not_started(program: str, error: OSError) -> str:
    """Return why a program could not start. The system's own error misleads for a faulty script."""
    first_line = b""
    with contextlib.suppress(OSError), open(program, "rb") as file:
        first_line = file.readline(500)  # A binary may have no line end for a long way.
    if first_line.startswith(codecs.BOM_UTF8 + b"#!"):
        return "it begins with a byte-order mark; save it as UTF-8 without one"
    if first_line.startswith(b"#!") and b"\r" in first_line:
        return "it has Windows line ends (CRLF); save it with LF, or run dos2unix on it"
    if first_line.startswith(b"#!") and error.errno == errno.ENOENT:
        return f"its interpreter, {first_line[2:].decode(errors='replace').strip()}, is not there"
    if error.errno == errno.ENOEXEC:
        return "it is neither built for this machine, nor a script whose first line starts with #!"
    return str(error.strerror)
