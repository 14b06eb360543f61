"""Runs a program so that nothing of it outlives a time limit, Ctrl-C or this process."""

import codecs
import math
import os
import re
import signal
import subprocess
import sys
import time
import uuid
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path

import psutil

from jaxenopt.simulators import tree

LOGS = "stdout.log", "stderr.log"
_POLL = 0.1  # Seconds between looks at the time limit and the lease.
_TAIL_LINES = 15  # Of each log, in a failure's message.
_TAIL_BYTES = 4000


def run_program(
    arguments: Sequence[str],
    folder: Path,
    environment: Mapping[str, str],
    timeout: float | None,
    wanted: Callable[[], bool],
) -> int | None:
    """Run it in a session of its own, with no shell. Give its exit code, or None if cut off."""
    mark = f"JAXENOPT_JOB_{uuid.uuid4().hex}"  # It shows in a child that has left the session.
    packages = Path(psutil.__file__).parent.parent
    with ExitStack() as stack:
        # It starts ahead of the program, which is then never unwatched.
        watchdog = subprocess.Popen(
            [sys.executable, "-I", "-S", tree.__file__, mark, packages],
            bufsize=0,
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )
        stack.enter_context(watchdog)
        stack.callback(watchdog.kill)
        stdout, stderr = (stack.enter_context((folder / name).open("wb")) for name in LOGS)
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
            with suppress(OSError):  # A dead watchdog is no reason to fail the simulation.
                watchdog.stdin.write(b"%d" % process.pid)  # type: ignore[union-attr]
            deadline = time.monotonic() + (timeout or math.inf)
            while time.monotonic() < deadline and wanted():
                with suppress(subprocess.TimeoutExpired):
                    return process.wait(_POLL)
            return None
        finally:
            if process.returncode != 0:
                tree.end_tree(process.pid, mark)
                process.wait()


def ending(code: int | None, timeout: float | None) -> str:
    """How a program failed."""
    if code is None:
        return f"passed the time limit of {timeout:g} s (timeout)"
    if code > 0:
        return f"ended with exit code {code}"
    name = signal.Signals(-code).name if -code in list(signal.Signals) else "unnamed"
    return f"was killed by signal {-code} ({name})"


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
