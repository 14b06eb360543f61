"""Runs a program so that nothing of it outlives a time limit, Ctrl-C or this process."""

import codecs
import os
import re
import signal
import subprocess
import sys
import time
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from jaxenopt.simulators import tree

LOGS = "stdout.log", "stderr.log"
_POLL = 0.1  # Seconds between looks at the time limit and the lease.
_TAIL_LINES, _TAIL_BYTES = 15, 4000  # Of each log, in a failure's message.


class Abandoned(BaseException):
    """Nobody waits for the program's result any more."""


@contextmanager
def _watchdog(mark: str) -> Iterator[Callable[[int], None]]:
    """Start it ahead of the program, which is then never unwatched. Yield how to give it the id."""
    packages = str(Path(psutil.__file__).parent.parent)
    with subprocess.Popen(
        [sys.executable, "-I", "-S", tree.__file__, mark, packages],
        bufsize=0,
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        start_new_session=True,
    ) as watchdog:

        def watch(program: int) -> None:
            assert watchdog.stdin
            with suppress(OSError):  # A dead watchdog is no reason to fail the simulation.
                watchdog.stdin.write(b"%d" % program)

        try:
            yield watch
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
    """Run it in a session of its own, with no shell. Return how it failed, if it did."""
    mark = f"JAXENOPT_JOB_{uuid.uuid4().hex}"  # It shows in a child that has left the session.
    failure: str | None = "was interrupted"
    with _watchdog(mark) as watch:
        with (folder / LOGS[0]).open("wb") as stdout, (folder / LOGS[1]).open("wb") as stderr:
            process = subprocess.Popen(
                arguments,
                cwd=folder,
                env={**environment, "PWD": str(folder), mark: "1"},
                stdin=subprocess.DEVNULL,
                stdout=stdout,
                stderr=stderr,
                start_new_session=True,
            )
        try:
            watch(process.pid)
            failure = _wait(process, timeout, wanted)
        finally:
            if failure:
                tree.end_tree(process.pid, mark)
                process.wait()
    return failure


def script_fault(path: str) -> str | None:
    """Why the system cannot start this file, if it is a script. It would say that it is missing."""
    try:
        with open(path, "rb") as file:
            line = file.readline(256)
    except OSError:
        return None
    if line.startswith(codecs.BOM_UTF8 + b"#!"):
        return f"{path} has a byte order mark before its #! line. Save it as UTF-8 without one."
    if not line.startswith(b"#!"):
        return None
    if line.endswith(b"\r\n"):
        return f"{path} has Windows line ends, which spoil its #! line. Convert it with dos2unix."
    interpreter = os.fsdecode(b"".join(line[2:].split()[:1]))
    if os.path.isabs(interpreter) and not os.path.exists(interpreter):
        return f"The #! line of {path} names {interpreter}, an interpreter that is missing here."
    return None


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
