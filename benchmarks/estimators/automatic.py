"""`reg="auto"`, priors and stated errors on StoSAG, against the λ that only the truth can pick.

Each ensemble is drawn from a pool of members, since a waterflood is too costly to simulate afresh.
"Correlated" members have a correlation that falls to 1/e over a quarter of the controls' order.
"""

import argparse
import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np

import jaxenopt as eo
from benchmarks import timing
from jaxenopt.problems.hermite import PAPER_REGS

flood = functools.partial(eo.problems.waterflood, periods=25)
HALVES = {
    "tuning": {
        "Hermite 2": lambda: eo.problems.hermite(2),
        "Hermite 4": lambda: eo.problems.hermite(4),
        "Hermite 5": lambda: eo.problems.hermite(5),
        "Hermite 6": lambda: eo.problems.hermite(6),
        "Rosenbrock 10": lambda: eo.problems.rosenbrock(10),
        "Smooth flood 100": lambda: flood(7),
    },
    "published": {
        "Hermite 1": lambda: eo.problems.hermite(1),
        "Hermite 3": lambda: eo.problems.hermite(3),
        "Rosenbrock 4": lambda: eo.problems.rosenbrock(4),
        "Rosenbrock 30": lambda: eo.problems.rosenbrock(30),
        "Smooth flood 12": eo.problems.waterflood,
        "Channels 100": lambda: flood(geology="channels"),
    },
}
LENGTHS = (3, 10, 30)


class Pool(NamedTuple):
    steps: np.ndarray
    changes: np.ndarray  # ℓ(x, u) − ℓ(x, μ)
    truth: np.ndarray

    def ensembles(self, size: int) -> tuple[np.ndarray, np.ndarray]:
        """The values and the members of enough seeds for an RMS error to about 2%."""
        seeds = min(max(10_000 // len(self.truth), 100), 60_000 // size)
        rng = np.random.default_rng(size)
        rows = np.array([rng.choice(len(self.changes), size, replace=False) for _ in range(seeds)])
        return self.changes[rows], self.steps[rows]


def pools(problem: eo.Problem) -> Iterator[tuple[str, Pool]]:
    mean = np.asarray(problem.controls.mean)
    is_costly = problem.name == "waterflood"
    count, draws = (5000, 1500) if is_costly else (200_000, 200_000)
    xs = problem.draw_realisations(jax.random.key(7), count, float)

    def mapped(function: Callable) -> Callable:
        batch = None if is_costly else 4000
        return jax.jit(lambda *a: jax.lax.map(lambda pair: function(*pair), a, batch_size=batch))

    losses, slopes = mapped(problem.loss), mapped(jax.grad(problem.loss, 1))
    baseline = losses(xs, np.tile(mean, (count, 1)))
    wells = 4 if is_costly else 1
    times = np.arange(len(mean) // wells)
    correlation = np.exp(-abs(times[:, None] - times) / (len(times) / 4))
    for name, each in ("independent", np.eye(len(times))), ("correlated", correlation):
        root = np.linalg.cholesky(np.kron(each, np.eye(wells)))
        steps = 0.1 * np.random.default_rng(7).standard_normal((count, len(mean))) @ root.T
        truth = np.asarray(slopes(xs[:draws], mean + steps[:draws])).mean(0)
        yield name, Pool(steps, np.asarray(losses(xs, mean + steps) - baseline), truth)


def _estimate(values: jax.Array, us: jax.Array, **options: object) -> eo.Estimate:
    return eo.estimate(eo.paired, lambda value, _: value, values, us, **options)


_automatic = jax.jit(jax.vmap(functools.partial(_estimate, reg="auto")))
_fixed = jax.jit(jax.vmap(functools.partial(_estimate, reg=0.1)))


def rms(gradients: np.ndarray, truth: np.ndarray) -> float:
    return float(np.sqrt(((np.asarray(gradients) - truth) ** 2).mean()))


def least_error(values: np.ndarray, us: np.ndarray, truth: np.ndarray) -> float:
    """At the best of the paper's λ, in NumPy."""
    left, s, right = np.linalg.svd(us - us.mean(1, keepdims=True), full_matrices=False)
    along = np.einsum("sn,snr->sr", values - values.mean(1, keepdims=True), left)
    gains = (s / (s**2 + (reg * s[:, :1]) ** 2) for reg in PAPER_REGS)
    return min(rms(np.einsum("sr,srd->sd", gain * along, right), truth) for gain in gains)


def calibration(found: eo.Estimate, truth: np.ndarray) -> tuple[float, float]:
    """The share that the intervals hold, and the median expected angle over the real one."""
    gradients = np.asarray(found.gradient)
    cosines = gradients @ truth / np.linalg.norm(gradients, axis=1) / np.linalg.norm(truth)
    real = np.median(np.degrees(np.arccos(cosines.clip(-1, 1))))
    held = abs(gradients - truth) <= 1.96 * np.asarray(found.standard_error)
    return held.mean(), np.median(found.angle) / real if real > 1e-4 else np.nan


def with_smooth_priors(name: str, pool: Pool) -> None:
    """Flipping random controls' signs makes the same loss's gradient rough."""
    priors = [eo.smooth_covariance(np.zeros((25, 4)), std=1, length=each) for each in LENGTHS]
    smooth = jax.jit(jax.vmap(functools.partial(_estimate, reg="auto", prior=priors)))
    values, us = pool.ensembles(20)
    for kind, signs in ("smooth", 1), ("rough", np.random.default_rng(0).choice([-1, 1], 100)):
        truth = pool.truth * signs
        found = smooth(values, us * signs)
        ratio = rms(found.gradient, truth) / least_error(values, us * signs, truth)
        held, angle = calibration(found, truth)
        print(
            f"{name}, N = 20, smooth priors, {kind} gradient: {ratio:.2f}, {held:.0%}, {angle:.2f}"
        )


def accuracy(half: str) -> None:
    print("Each cell is N: error over the best λ's, share held, expected angle over the real one.")
    rows = {"independent": [], "correlated": []}
    for name, make in HALVES[half].items():
        for kind, pool in pools(make()):
            d = len(pool.truth)
            cells = []
            for size in sorted({max(2, round(d * k)) for k in (0.2, 0.5, 1, 2, 4, 10)} | {d + 1}):
                ensembles = pool.ensembles(size)
                found = _automatic(*ensembles)
                ratio = rms(found.gradient, pool.truth) / least_error(*ensembles, pool.truth)
                held, angle = calibration(found, pool.truth)
                cells.append(f"{size}: {ratio:.2f} {held:.0%} {angle:.2f}")
                if name != "Hermite 1":  # Its fit is exact, so its ratios are 0 or near 1.
                    fixed = calibration(_fixed(*ensembles), pool.truth)
                    rows[kind].append((ratio, held, angle, *fixed))
            print(f"{name}, {kind} | {' | '.join(cells)}", flush=True)
            if d == 100 and kind == "independent":
                with_smooth_priors(name, pool)
    for kind, found in rows.items():
        ratios, *others = np.array(found).T
        print(
            f"{kind}: geometric mean {np.exp(np.log(ratios).mean()):.2f}, worst {ratios.max():.2f}"
        )
        for what, each in zip(
            ("held", "angle", "held at 0.1", "angle at 0.1"), others, strict=True
        ):
            low, high = (0.9, 0.98) if "held" in what else (0.75, 1.25)
            inside = ((each >= low) & (each <= high)).sum()
            print(f"  {what}: {each.min():.3f} to {each.max():.3f}, {inside} of {len(each)} within")


def cost() -> None:
    """Warm, of `jit(vmap(eo.stosag))` on Rosenbrock, which is about as cheap as a loss can be."""
    for seeds, n, d in (
        (20_000, 20, 2),
        (20_000, 20, 5),
        (4000, 100, 10),
        (500, 100, 50),
        (2000, 20, 100),
    ):
        problem = eo.problems.rosenbrock(d)
        arrays = jax.vmap(functools.partial(problem.draw, size=n))(eo.seed_keys(0, seeds))
        calls = [
            jax.jit(jax.vmap(functools.partial(eo.stosag, problem.loss, reg=reg)))
            for reg in (0.1, "auto")
        ]
        times = [
            [timing.timed(lambda c=call, a=arrays: np.asarray(c(*a))).wall for call in calls]
            for _ in range(8)
        ]
        fixed, automatic = np.min(times, 0)
        print(f"N = {n}, d = {d}: {automatic / fixed:.2f} times the time of λ = 0.1", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=[*HALVES, "cost"])
    what = parser.parse_args().what
    jax.config.update("jax_enable_x64", True)
    timing.describe_machine()
    cost() if what == "cost" else accuracy(what)


if __name__ == "__main__":
    main()
