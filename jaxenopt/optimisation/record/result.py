"""What a run returns."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

if TYPE_CHECKING:
    import xarray


class History(NamedTuple):
    """A row for the start and one for each step. `enopt`'s step returns one such row.

    Under jit or vmap, a run that ends early repeats its last row. Read the fields by name.

    Attributes:
        controls: μ.
        value: The robust objective at μ. With `subsample=`, an estimate between full scorings.
        best_value: The best robust objective so far.
        gradient: The estimate that led to μ, as the optimiser got it. Zero at the start.
        std: The spread of the next step's perturbations.
        evaluations: The pairs evaluated so far.
        failures: How many of them failed.
    """

    controls: Any
    value: Any
    best_value: Any
    gradient: Any
    std: Any
    evaluations: Any
    failures: Any

    def to_xarray(self) -> "xarray.Dataset":
        """The history over (step, control), led by `run` for a batch. Pytrees are flattened."""
        import xarray

        shape = np.shape(self.value)
        axes = (*(f"run{axis or ''}" for axis in range(len(shape) - 1)), "step")
        variables = {}
        for name, tree in self._asdict().items():
            flat = np.concatenate([np.reshape(a, (*shape, -1)) for a in jax.tree.leaves(tree)], -1)
            of_controls = name in ("controls", "gradient", "std")
            variables[name] = ((*axes, "control"), flat) if of_controls else (axes, flat[..., 0])
        return xarray.Dataset(variables, {"step": np.arange(shape[-1])})


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Result:
    """What `minimize` returns. It is a pytree.

    Attributes:
        controls: The best point that was evaluated.
        value: Its robust objective.
        status: A `Status`: why the run ended.
        steps: The steps taken.
        evaluations: The pairs evaluated, failed ones too.
        failures: The pairs that failed.
        missing: The realisations that failed at `controls`. `value` estimates their losses from
            earlier points, or leaves them out if they never succeeded.
        history: A `History`.
        first_error: Why the first failed simulation failed, outside jit.
    """

    controls: Any
    value: Any
    status: Any
    steps: Any
    evaluations: Any
    failures: Any
    missing: Any
    history: History = field(repr=False)
    first_error: str | None = field(default=None, metadata={"static": True})
