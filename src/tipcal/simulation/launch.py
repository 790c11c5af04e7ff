"""Starting a program, waiting for it, and hearing what it said last."""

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

LOG = "run.log"
_TAIL = 2**16  # bytes of the log in which to look for the cause

_STOPPING = signal.SIGHUP, signal.SIGINT, signal.SIGTERM, signal.SIGKILL
_SIGNAL_BY_STATUS = (
    {-number: number for number in _STOPPING}
    | {128 + number: number for number in _STOPPING}  # as a shell or an MPI launcher passes it on
    | {256 - number: number for number in _STOPPING[2:]}  # as sys.exit(subprocess.call(...)) does
)
"""The exit statuses of a program that was stopped from outside, and of a wrapper around one."""


def execute(command: list[str], folder: Path, timeout: float) -> None:
    with (folder / LOG).open("wb") as log:
        try:
            process = psutil.Popen(
                command, cwd=folder, stdin=subprocess.DEVNULL, stdout=log, stderr=subprocess.STDOUT
            )
        except OSError as error:
            cause = _why_not_started(command[0], error)
            raise ConfigError(f"{command[0]} could not be started: {cause}.") from None
        try:
            code = _wait(process, timeout)
        finally:
            if process.poll() is None:
                for member in (*process.children(recursive=True), process):
                    with contextlib.suppress(psutil.NoSuchProcess):
                        member.kill()
                process.wait()
    if (number := _SIGNAL_BY_STATUS.get(code)) is not None:
        # Someone stopped it. That says nothing of the parameters, and must not be stored as if.
        raise TipcalError(f"{command[0]} was stopped by signal {int(number)}; see {folder}.")
    if code != 0:
        raise ModelFailure(f"the program ended with exit status {int(code)}")


def last_words(folder: Path) -> str:
    """The log's last line that tells of an error, or else its very last."""
    with (folder / LOG).open("rb") as log:
        log.seek(max(0, log.seek(0, os.SEEK_END) - _TAIL))
        lines = [line.strip() for line in log.read().decode(errors="replace").splitlines()]
    lines = list(filter(None, lines))
    telling = [line for line in lines if re.search(r"error:|fatal|stop ", line, re.I)] or lines
    return telling[-1][:200] if lines else ""


def _wait(process: psutil.Popen, timeout: float) -> int:
    deadline = time.monotonic() + timeout
    while (left := deadline - time.monotonic()) > 0:
        try:
            return process.wait(min(left, interrupt.PATIENCE))
        except psutil.TimeoutExpired:
            pass
        finally:
            interrupt.check()  # However a program ends on Ctrl-C, it is not the model's failure.
    raise ModelFailure(f"the program ran past its timeout of {timeout:g} s")


def _why_not_started(program: str, error: OSError) -> str:
    """The system blames a script for whatever is wrong with its first line."""
    first = b""
    with contextlib.suppress(OSError), open(program, "rb") as file:
        first = file.readline(500)
    if first.startswith(b"\xef\xbb\xbf#!"):
        return "it begins with a byte-order mark; save it as UTF-8 without one"
    if first.startswith(b"#!") and b"\r" in first:
        return "it has Windows line ends (CRLF); save it with LF, or run dos2unix on it"
    if first.startswith(b"#!") and error.errno == errno.ENOENT:
        return f"its interpreter, {first[2:].decode(errors='replace').strip()}, is not there"
    if error.errno == errno.ENOEXEC:
        return "it is neither built for this machine, nor a script whose first line starts with #!"
    return str(error.strerror)
