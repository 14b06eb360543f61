"""`Command`: a program as a simulator, with a folder for each run, and nothing that outlives it."""

import errno
import glob
import inspect
import itertools
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import time
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Future, wait
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import numpy as np

from jaxenopt._checks import one_of
from jaxenopt._fingerprint import digest
from jaxenopt._parallel import ExecutorLike, OnDask
from jaxenopt._storage import PathLike, prepare_folder
from jaxenopt._types import PyTree
from jaxenopt.evaluation.outputs import BadResult, Needs, every_output, outputs_of
from jaxenopt.simulators import tree
from jaxenopt.simulators.evaluator import Batch, faults
from jaxenopt.simulators.simulator import Call, Explained, Simulator, describe, traceback_of

_UNFINISHED = ".jaxenopt-unfinished"  # In a folder of ours. It names the simulation and its lease.
_TRANSIENT = ".jaxenopt-running"  # Starts the name of a lease, or of a folder that comes or goes.
_PATIENCE = 5.0  # Seconds to wait for abandoned jobs to end their programs.
_local_jobs: dict[Path, list[Future[None]]] = {}  # By lease.
_LOGS = "stdout.log", "stderr.log"
_POLL = 0.1  # Seconds between looks at the time limit and the lease.
_TAIL_LINES = 15  # Of each log, in a failure's message.
_TAIL_BYTES = 4000


def _attempts(root: Path, stem: int | str) -> Iterator[Path]:
    return (root / (f"{stem}.{n}" if n > 1 else str(stem)) for n in itertools.count(1))


def _free(root: Path, stem: int | str) -> Iterator[Path]:
    return itertools.filterfalse(os.path.lexists, _attempts(root, stem))


def _transient(root: Path) -> Path:
    """A new name, for something that `_sweep` removes once this process is dead."""
    return root / f"{_TRANSIENT} {socket.gethostname()} {os.getpid()} {uuid.uuid4().hex[:8]}"


def _sweep(root: Path) -> None:
    import psutil  # Only a Command needs it. If it is missing, that shows before any job starts.

    for stale in root.glob(f"{_TRANSIENT} {glob.escape(socket.gethostname())} * *"):
        with suppress(OSError, ValueError):
            if not psutil.pid_exists(int(stale.name.split()[-2])):
                (shutil.rmtree if stale.is_dir() else os.unlink)(stale)


def _remove(folder: Path) -> None:
    with suppress(OSError):  # A kill halfway must not leave it under its number with no label.
        folder = folder.rename(_transient(folder.parent))
    shutil.rmtree(folder, ignore_errors=True)


def _fresh_folder(root: Path, number: int, label: str) -> Path:
    """A new, empty folder: `12`, or if that is taken, `12.2` and so on.

    It gets its label before its number. With no label, it would pass for the user's after a kill.
    """
    new = _transient(root)
    new.mkdir(parents=True)
    (new / _UNFINISHED).write_text(label)
    free = _free(root, number)
    while True:
        try:
            return new.rename(next(free))
        except OSError as error:
            if error.errno not in (errno.EEXIST, errno.ENOTEMPTY):  # Another run came first.
                raise


def _remove_unfinished(root: Path, number: int, simulation: str) -> None:
    """Remove the folders in which this very simulation was cut off by a kill.

    One that has changed since its label was last touched holds someone else's work, and stays.
    """
    for folder in itertools.takewhile(os.path.lexists, _attempts(root, number)):
        with suppress(OSError, ValueError):
            name, lease = (folder / _UNFINISHED).read_text().split("\n")
            if name == simulation and not (root / lease).exists():
                changed = max(path.lstat().st_mtime for path in (folder, *folder.rglob("*")))
                if changed < (folder / _UNFINISHED).stat().st_mtime + _PATIENCE:
                    _remove(folder)


@contextmanager
def _leasing(root: Path) -> Iterator[Path]:
    """Hold a file while a batch is waited for, since no executor can stop a job that has begun.

    On leaving, local jobs have ended their programs. Others soon will.
    """
    prepare_folder(root)
    _sweep(root)
    lease = _transient(root)
    lease.touch()
    _local_jobs[lease] = []
    try:
        yield lease
    finally:
        lease.unlink(missing_ok=True)
        wait(_local_jobs.pop(lease), _PATIENCE)


def _new_log(folder: Path, name: str) -> BinaryIO:
    """An empty log. If `write` has made one, it steps aside, as it may be a link to a user's."""
    if os.path.lexists(folder / name):
        (folder / name).rename(next(_free(folder, name)))
    return (folder / name).open("xb")


def _run_program(
    arguments: Sequence[str],
    folder: Path,
    environment: Mapping[str, str],
    timeout: float,
    wanted: Callable[[], bool],
) -> int | None:
    """Run it in a session of its own, with no shell. Give its exit code, or None if cut off."""
    import psutil

    # It shows in a child that has left the session. On Windows, psutil gives names in capitals.
    mark = f"JAXENOPT_JOB_{uuid.uuid4().hex.upper()}"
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
        stdout, stderr = (stack.enter_context(_new_log(folder, name)) for name in _LOGS)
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
            deadline = time.monotonic() + timeout
            while time.monotonic() < deadline and wanted():
                with suppress(subprocess.TimeoutExpired):
                    return process.wait(_POLL)
            return None
        finally:
            if process.returncode != 0:
                tree.end_tree(process.pid, mark)
                process.wait()


def _ending(code: int | None, timeout: float) -> str:
    """How a program failed."""
    if code is None:
        return f"passed the time limit of {timeout:g} s (timeout)"
    if code > 0:
        return f"ended with exit code {code}"
    name = signal.Signals(-code).name if -code in list(signal.Signals) else "unnamed"
    return f"was killed by signal {-code} ({name})"


def _check_script(path: str) -> None:
    """Refuse a script that cannot start. The system would say that it is missing."""
    head = b"\0"
    with suppress(OSError), open(path, "rb") as file:
        head = file.read(256)
    line = head.partition(b"\n")[0]
    interpreter = os.fsdecode(b"".join(line[2:].split()[:1]))
    if b"\0" in head or sys.platform == "win32":
        return
    if not line.startswith(b"#!"):
        fault = "is no program. If it is a script, give it a #! line, and no byte order mark"
    elif line.endswith(b"\r"):
        fault = "has Windows line ends, which spoil its #! line. Convert it with dos2unix"
    elif os.path.isabs(interpreter) and not os.path.exists(interpreter):
        fault = f"has a #! line that names {interpreter}, an interpreter that is missing here"
    else:
        return
    raise FileNotFoundError(f"{path} {fault}.")


def _end_of_logs(folder: Path) -> str:
    """The last lines of each log that has any, under headings."""
    parts = []
    for name in _LOGS:
        with suppress(OSError), (folder / name).open("rb") as file:
            file.seek(max(file.seek(0, os.SEEK_END) - _TAIL_BYTES, 0))
            text = re.sub(r"\x1b\[[0-9;?]*[A-Za-z]|\x00", "", file.read().decode(errors="replace"))
            if lines := [line.rstrip() for line in text.splitlines() if line.strip()]:
                parts += [f"The end of {name}:", *(f"  {line}" for line in lines[-_TAIL_LINES:])]
    return "\n".join(parts)


@dataclass(frozen=True)
class _Program:
    """What a worker needs to run simulations."""

    arguments: tuple[str, ...]
    write: Callable[..., object]
    read: Callable[[Path], PyTree]
    root: Path
    keep: str
    timeout: float
    env: dict[str, str | None]

    def run(self, lease: Path, number: int, name: str, needs: Needs, *pair: PyTree) -> PyTree:
        """One simulation. Its name tells it from any other with its number."""
        # Another machine may not share the folder.
        is_visible = socket.gethostname() in lease.name.split() or lease.exists()
        folder = _fresh_folder(self.root, number, f"{name}\n{lease.name}")

        def wanted() -> bool:
            with suppress(OSError):
                os.utime(folder / _UNFINISHED)
            return not is_visible or lease.exists()

        keep = self.keep == "all"
        ended: Future[None] = Future()
        _local_jobs.get(lease, []).append(ended)
        try:
            if name and not keep:
                _remove_unfinished(self.root, number, name)
            if wanted():
                return self._simulate(folder, pair, needs, wanted)
        except Exception:
            if wanted():
                keep = self.keep != "none"
                raise
        finally:
            if keep:
                (folder / _UNFINISHED).unlink(missing_ok=True)
            else:
                _remove(folder)
            ended.set_result(None)
        raise Explained(f"It was stopped, as its run has let go of {self.root}.")

    def _simulate(
        self, folder: Path, pair: tuple[PyTree, ...], needs: Needs, wanted: Callable[[], bool]
    ) -> PyTree:
        def failure(what: str, details: str = "", code: int | None = None) -> Explained:
            where = f"Folder: {folder}" + (" (removed)" if self.keep == "none" else "")
            error = Explained("\n".join(filter(None, [what, where, _end_of_logs(folder), details])))
            error.returncode = code
            return error

        if len(pair) == 1 and not _takes(self.write, 2):
            pair = None, *pair
        program = Path(self.arguments[0]).name
        stage = "write"
        try:
            self.write(folder, *pair)
            stage = f"Starting {program}"
            env = {name: v for name, v in (os.environ | self.env).items() if v is not None}
            _check_script(shutil.which(self.arguments[0], path=env.get("PATH")) or "")
            code = _run_program(self.arguments, folder, env, self.timeout, wanted)
            if code != 0:
                raise failure(f"{program} {_ending(code, self.timeout)}.", code=code)
            stage = f"{program} ended with exit code 0, but read"
            result = self.read(folder)
            fault = faults(outputs_of(result), needs)[0]
        except Explained:
            raise
        except BadResult as error:
            fault = str(error)
        except (Exception, SystemExit) as error:
            raise failure(f"{stage} raised {describe(error)}", f"\n{traceback_of(error)}") from None
        if fault:
            raise failure(f"{stage} {fault.removeprefix('It ')}")
        return result


def _takes(function: Callable[..., object], count: int) -> bool:
    try:
        inspect.signature(function).bind(*[None] * count)
    except TypeError:
        return False
    except ValueError:  # It has no signature to look at.
        pass
    return True


def _checked_arguments(arguments: Sequence[PathLike | float]) -> tuple[str, ...]:
    if isinstance(arguments, str | bytes | os.PathLike) or not len(arguments):
        raise TypeError(
            'Command runs no shell, so it needs a list, such as ["flow", "CASE.DATA"], '
            f"and not {arguments!r:.60}."
        )
    return tuple(str(a) if isinstance(a, int | float) else os.fsdecode(a) for a in arguments)


class Command(Simulator):
    """A program as a loss. Each simulation gets a new folder, named for its id in the record.

    `write` puts the program's input there, the program runs there with its output going to
    stdout.log and stderr.log, and `read` gives the result. An exit code other than 0 is a failure.
    A later attempt at simulation 12 gets folder `12.2`, and never sees an earlier one's files.
    Removing a folder follows no link. One that a kill left behind goes when the run resumes, unless
    you have changed it since or `keep="all"`.

    Args:
        arguments: The program and its arguments. No shell reads them.
        write: `write(folder, x, u)`, where the folder is a `pathlib.Path`.
        read: `read(folder)`, giving a number, a vector or a dict of outputs.
        folder: Where the simulations' folders go.
        keep: Which folders stay afterwards: `"failed"`, `"all"` or `"none"`.
        timeout: The seconds that the program may take. Then it is ended, with all that it started.
        retries: How often to run a failed simulation again.
        env: Environment variables to add to this process's. None removes one.
        executor: A `concurrent.futures` executor or a Dask client, for parallel runs.
        objectives: The length of the vector that `read` returns, for use under jit or vmap.

    Raises:
        FileNotFoundError: There is no such program, or it is a script whose #! line cannot work.
    """

    def __init__(
        self,
        arguments: Sequence[PathLike | float],
        *,
        write: Callable[..., object],
        read: Callable[[Path], PyTree],
        folder: PathLike = "runs",
        keep: str = "failed",
        timeout: float | None = None,
        retries: int | None = 0,
        env: Mapping[str, object] | None = None,
        executor: ExecutorLike | None = None,
        objectives: int | None = None,
    ) -> None:
        super().__init__(
            self._run_one, False, executor, timeout=timeout, retries=retries, objectives=objectives
        )
        if not (_takes(write, 3) or _takes(write, 2)):
            raise TypeError("write must be a function of (folder, x, u).")
        if not _takes(read, 1):
            raise TypeError("read must be a function of the folder alone.")
        spelt = str.upper if sys.platform == "win32" else str  # As in `os.environ`.
        variables = {spelt(name): None if v is None else str(v) for name, v in (env or {}).items()}
        program, *rest = _checked_arguments(arguments)
        found = self._find(program, variables.get("PATH"))
        root = Path(folder).absolute()
        keep = one_of("keep", keep, ("failed", "all", "none"))
        self._program = _Program(
            (found, *rest), write, read, root, keep, self._timeout or np.inf, variables
        )
        self._numbers = itertools.count()

    def _find(self, program: str, path: str | None) -> str:
        """The program as the jobs should name it. They run in other folders, or elsewhere."""
        remote = isinstance(self._executor, OnDask)
        if found := shutil.which(program, path=path):
            if not remote:
                _check_script(found)
            on_path = not os.path.dirname(program) and os.path.isabs(found)
            # Windows would look on our own PATH, and only for an .exe.
            return program if on_path and sys.platform != "win32" else os.path.abspath(found)
        if remote and self._executor.submit(shutil.which, program, os.X_OK, path).result():  # type: ignore[union-attr]
            return program
        if os.path.dirname(program) and os.path.exists(program):
            raise PermissionError(f"{program} is not an executable file. Try chmod +x on it.")
        raise FileNotFoundError(
            f"There is no program {program!r}. Install it, add its folder to PATH, or give its "
            "whole path. Its arguments must be separate items of the list."
        )

    def _run_one(self, *pair: PyTree) -> PyTree:
        with _leasing(self._program.root) as lease:
            return self._program.run(lease, next(self._numbers), "", every_output, *pair)

    @contextmanager
    def _calling(self, batch: Batch) -> Iterator[Callable[[np.ndarray], Call]]:
        ids = [next(self._numbers) for _ in batch.indices] if batch.ids is None else batch.ids

        def call(rows: np.ndarray) -> Call:
            name = digest((batch.points[rows], batch.indices[rows]))
            job = lease, int(ids[rows[0]]), name, batch.needs
            return Call(self._program.run, job + self._arguments(batch, rows))

        with _leasing(self._program.root) as lease:
            yield call
