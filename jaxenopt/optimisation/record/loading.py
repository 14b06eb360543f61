"""`load_run`."""

from pathlib import Path

from jaxenopt._storage import PathLike
from jaxenopt.optimisation.record.checkpoint import Checkpoint
from jaxenopt.optimisation.record.result import Result, result_from


def load_run(path: PathLike) -> Result:
    """The result so far, from a run's checkpoint alone. The run may still be going on.

    The status is `OK` until the run ends. Until the start has been simulated on every
    realisation, the value is NaN and the history is empty. Controls that came in a class of your
    own come back in a dict.
    """
    if not Path(path).exists():
        raise FileNotFoundError(f"There is no {path}. Give the checkpoint= of a run.")
    record = Checkpoint(path).read()
    return result_from(record, record.controls.rebuild)
