"""Ends a program with all that it started, wherever in the tree of processes they have gone.

As a script, it is the watchdog that does so if the process that started the program dies. So it
imports nothing of jaxenopt's, and psutil only once there is something to end.
"""

import os
import sys
import time

GRACE = 2.0  # Seconds between asking a program to end and killing it. A launcher needs them.
_POLL = 0.03


def end_tree(leader: int | None, mark: str) -> None:
    """End the leader's session, all that have `mark` in their environment, and their children."""
    from contextlib import suppress

    import psutil

    known: set[psutil.Process] = set()

    def belongs(process: psutil.Process) -> bool:
        if process.pid == leader or (hasattr(os, "getsid") and os.getsid(process.pid) == leader):
            return True
        if process in known or process.parent() in known:
            return True
        return mark in process.environ()

    def living() -> list[psutil.Process]:
        found = []
        for pid in psutil.pids():
            with suppress(psutil.Error, OSError):
                if belongs(process := psutil.Process(pid)):
                    known.add(process)
                    found += [process] * (process.status() != psutil.STATUS_ZOMBIE)
        return found

    try:
        living()  # A child may have a lower number than its parent.
        for process in living():
            with suppress(psutil.Error):
                process.terminate()
                process.resume()  # Or a stopped one would not hear it.
        deadline = time.monotonic() + GRACE
        while living() and time.monotonic() < deadline:
            time.sleep(_POLL)
    finally:
        deadline = time.monotonic() + GRACE  # One that is stuck in the kernel may never go.
        while (left := living()) and time.monotonic() < deadline:
            for process in left:
                with suppress(psutil.Error):
                    process.kill()
            time.sleep(_POLL)


if __name__ == "__main__":
    # Its input is the program's id, once that has one. It ends only if the parent dies.
    program = sys.stdin.read()
    sys.path.append(sys.argv[2])
    end_tree(int(program) if program else None, sys.argv[1])
