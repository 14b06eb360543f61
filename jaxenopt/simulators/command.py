"""`Command`: a simulator that is a program, which reads and writes files."""

import errno
import inspect
import itertools
import os
import shutil
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from jaxenopt._checks import one_of
from jaxenopt._fingerprint import digest
from jaxenopt._parallel import ExecutorLike
from jaxenopt._storage import PathLike
from jaxenopt._types import PyTree
from jaxenopt.evaluation.outputs import BadResult, Needs, every_output, outputs_of
from jaxenopt.simulators.batch import Batch, Finished, faults
from jaxenopt.simulators.folders import (
    Lease,
    close_folder,
    fresh_folder,
    leasing,
    remove_unfinished,
)
from jaxenopt.simulators.guard import Call, Explained, describe, traceback_of
from jaxenopt.simulators.process import end_of_logs, ending, run_program, script_fault
from jaxenopt.simulators.simulator import Simulator


class _Abandoned(BaseException):
    """Nobody waits for the program's result any more."""


@dataclass(frozen=True)
class _Program:
    """What a worker needs to run simulations."""

    arguments: tuple[str, ...]
    write: Callable[..., object]
    read: Callable[[Path], PyTree]
    root: Path
    keep: str
    timeout: float | None
    env: dict[str, str | None]

    def run(self, lease: Lease, number: int, name: str, needs: Needs, *pair: PyTree) -> PyTree:
        """One simulation. Its name tells it from any other with its number."""
        with lease.job() as wanted:
            folder = fresh_folder(self.root, number, f"{name}\n{lease.path.name}")
            keep = self.keep == "all"
            if name and not keep:
                remove_unfinished(self.root, number, name)
            try:
                return self._simulate(folder, pair, needs, wanted)
            except _Abandoned:
                raise Explained(f"It was stopped, as its run has let go of {self.root}.") from None
            except Exception:
                keep = self.keep != "none"
                raise
            finally:
                close_folder(folder, keep)

    def _simulate(
        self, folder: Path, pair: tuple[PyTree, ...], needs: Needs, wanted: Callable[[], bool]
    ) -> PyTree:
        def failure(what: str, details: str = "", code: int | None = None) -> Explained:
            where = f"Folder: {folder}" + (" (removed)" if self.keep == "none" else "")
            error = Explained("\n".join(filter(None, [what, where, end_of_logs(folder), details])))
            error.returncode = code
            return error

        if not wanted():
            raise _Abandoned
        if len(pair) == 1 and not _takes(self.write, 2):
            pair = None, *pair
        program = Path(self.arguments[0]).name
        stage = "write"
        try:
            self.write(folder, *pair)
            stage = f"Starting {program}"
            env = {name: v for name, v in (os.environ | self.env).items() if v is not None}
            code = run_program(self.arguments, folder, env, self.timeout, wanted)
            if code is None and not wanted():
                raise _Abandoned
            if code != 0:
                raise failure(f"{program} {ending(code, self.timeout)}.", code=code)
            stage = f"{program} ended with exit code 0, but read"
            result = self.read(folder)
            fault = faults(outputs_of(result), needs)[0]
        except Explained:
            raise
        except BadResult as error:
            fault = str(error)
        except (Exception, SystemExit) as error:
            if stage.startswith("Starting") and (why := self._start_fault(error)):
                raise failure(why) from None
            raise failure(f"{stage} raised {describe(error)}", f"\n{traceback_of(error)}") from None
        if fault:
            raise failure(f"{stage} {fault.removeprefix('It ')}")
        return result

    def _start_fault(self, error: BaseException) -> str | None:
        path = shutil.which(self.arguments[0], path=self.env.get("PATH")) or self.arguments[0]
        fault = script_fault(path)
        if not fault and getattr(error, "errno", None) == errno.ENOEXEC:
            return f"{path} is no program for this machine. If it is a script, give it a #! line."
        return fault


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
        if not callable(write) or not (_takes(write, 3) or _takes(write, 2)):
            raise TypeError("write must be a function of (folder, x, u).")
        if not callable(read) or not _takes(read, 1):
            raise TypeError("read must be a function of the folder alone.")
        variables = {name: None if v is None else str(v) for name, v in (env or {}).items()}
        program, *rest = _checked_arguments(arguments)
        found = self._find(program, variables.get("PATH"))
        root = Path(folder).absolute()
        keep = one_of("keep", keep, ("failed", "all", "none"))
        self._program = _Program((found, *rest), write, read, root, keep, timeout, variables)
        self._numbers = itertools.count()

    def _find(self, program: str, path: str | None) -> str:
        """The program as the jobs should name it. They run in other folders, or elsewhere."""
        remote = hasattr(self._executor, "_client")
        if found := shutil.which(program, path=path):
            if not remote and sys.platform != "win32" and (fault := script_fault(found)):
                raise FileNotFoundError(fault)
            on_path = not os.path.dirname(program) and os.path.isabs(found)
            return program if on_path else os.path.abspath(found)
        if remote and self._executor.submit(shutil.which, program, os.X_OK, path).result():  # type: ignore[union-attr]
            return program
        if os.path.dirname(program) and os.path.exists(program):
            raise PermissionError(f"{program} is not an executable file. Try chmod +x on it.")
        raise FileNotFoundError(
            f"There is no program {program!r}. Install it, add its folder to PATH, or give its "
            "whole path. Its arguments must be separate items of the list."
        )

    def _run_one(self, *pair: PyTree) -> PyTree:
        with leasing(self._program.root) as lease:
            return self._program.run(lease, next(self._numbers), "", every_output, *pair)

    def simulate(self, batch: Batch, report: Callable[[Finished], object]) -> None:
        ids = [next(self._numbers) for _ in batch.indices] if batch.ids is None else batch.ids

        def call(rows: np.ndarray) -> Call:
            name = digest((batch.points[rows], batch.indices[rows]))
            job = lease, int(ids[rows[0]]), name, batch.needs
            return Call(self._program.run, job + self._arguments(batch, rows))

        with leasing(self._program.root) as lease:
            self._dispatch(batch, call, report)
