"""Runs a program so that nothing of it outlives a time limit, Ctrl-C or this process."""

import os
import re
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

LOGS = "stdout.log", "stderr.log"
_GRACE = 2.0  # Seconds between asking a program to end and killing it. A launcher needs them.
_POLL = 0.1
_TAIL_LINES, _TAIL_BYTES = 15, 4000
# Its input ends only if this process dies, however it dies.
_WATCHDOG = f"""
import os, signal, sys, time
os.read(0, 1)
os.killpg(int(sys.argv[1]), signal.SIGTERM)
time.sleep({_GRACE})
os.killpg(int(sys.argv[1]), signal.SIGKILL)
"""


class Abandoned(BaseException):
    """Nobody waits for the program's result any more."""


def _end_group(process: subprocess.Popen[bytes]) -> None:
    if sys.platform == "win32":
        subprocess.run(["taskkill", "/F", "/T", "/PID", str(process.pid)], capture_output=True)
        process.wait()
        return
    try:
        with suppress(ProcessLookupError, PermissionError, subprocess.TimeoutExpired):
            os.killpg(process.pid, signal.SIGTERM)
            process.wait(_GRACE)
    finally:
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


@contextmanager
def _watched(process: subprocess.Popen[bytes]) -> Iterator[None]:
    if sys.platform == "win32":
        yield
        return
    arguments = [sys.executable, "-I", "-S", "-c", _WATCHDOG, str(process.pid)]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(arguments, start_new_session=True, **pipes) as watchdog:  # type: ignore[call-overload]
        try:
            yield
        finally:
            watchdog.kill()


def _wait(
    process: subprocess.Popen[bytes], timeout: float | None, wanted: Callable[[], bool]
) -> str | None:
    deadline = time.monotonic() + (timeout or float("inf"))
    while (left := deadline - time.monotonic()) > 0:
        try:
            code = process.wait(min(left, _POLL))
        except subprocess.TimeoutExpired:
            if not wanted():
                raise Abandoned from None
            continue
        if code >= 0:
            return f"ended with exit code {code}" if code else None
        name = signal.Signals(-code).name if -code in list(signal.Signals) else "unnamed"
        return f"was killed by signal {-code} ({name})"
    return f"passed the time limit of {timeout:g} s (timeout)"


def run_program(
    arguments: Sequence[str],
    folder: Path,
    environment: Mapping[str, str],
    timeout: float | None,
    wanted: Callable[[], bool],
) -> str | None:
    """Run it in a process group of its own, with no shell. Return how it failed, if it did."""
    with (folder / LOGS[0]).open("wb") as stdout, (folder / LOGS[1]).open("wb") as stderr:
        process = subprocess.Popen(
            arguments,
            cwd=folder,
            env={**environment, "PWD": str(folder)},
            stdin=subprocess.DEVNULL,
            stdout=stdout,
            stderr=stderr,
            start_new_session=True,
        )
    failure: str | None = "was interrupted"
    try:
        with _watched(process):
            failure = _wait(process, timeout, wanted)
    finally:
        if failure:
            _end_group(process)
    return failure


def end_of_logs(folder: Path) -> str:
    """The last lines of each log that has any, under headings."""
    parts = []
    for name in LOGS:
        with suppress(OSError), (folder / name).open("rb") as file:
            file.seek(max(file.seek(0, os.SEEK_END) - _TAIL_BYTES, 0))
            text = re.sub(r"\x1b\[[0-9;?]*[A-Za-z]|\x00", "", file.read().decode(errors="replace"))
            if lines := [line.rstrip() for line in text.splitlines() if line.strip()]:
                parts += [f"The end of {name}:", *(f"  {line}" for line in lines[-_TAIL_LINES:])]
    return "\n".join(parts)
