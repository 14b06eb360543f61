"""Several problems, sweeps and cheap models in one study, and its truth alone."""

import functools
from dataclasses import dataclass, field, replace

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxenopt as eo

SMALL = eo.problems.rosenbrock(3)
OPTIONS = {"sizes": [6], "regs": [0.1, 1], "seeds": 200}


def sines(d):
    return eo.Problem(
        lambda x, u: jnp.sin(x + u).sum(),
        uncertain=eo.Gaussian(np.zeros(d), std=0.5),
        controls=eo.Gaussian(np.zeros(d), std=0.1),
    )


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Taper:
    length: float = 1.0
    kept: int = field(default=3, metadata={"static": True})


traces = []


@eo.define_estimator(
    lambda e: (eo.Pairs(e.mean[:, None] + e.anomalies * e.settings.length),),
    baseline=True,
    settings=Taper(),
)
def stretched(e, pairs, values):
    traces.append(e.settings.kept)
    gradient = e.solve(e.regress(values[0] - e.paired_baseline, pairs[0].controls))
    return gradient.at[:, e.settings.kept :].set(0)


def scaled(loss, xs, us, length=1.0, reg=0.0):
    return eo.stosag(loss, xs, us, reg=reg) / length


def rms(estimator, problem=SMALL, **options):
    found = eo.estimates(eo.seed_keys(0, 200), problem, estimator, **{"size": 6} | options)
    return np.sqrt(((np.asarray(found) - problem.truth) ** 2).mean(0))


@pytest.fixture(scope="module")
def sweep():
    named = [stretched, scaled, "stosag"]
    return eo.study(SMALL, estimators=named, sweep={"length": [0.5, 1.0, 5.0]}, **OPTIONS)


def test_a_sweep_equals_the_estimators_at_each_value(sweep):
    at = sweep.rmse.sel(reg=0.1).squeeze("size").squeeze("objective")
    for estimator in stretched, scaled:
        expected = rms(estimator, reg=0.1, length=5.0)
        assert_allclose(at.sel(estimator=estimator.__name__, length=5), expected, rtol=1e-6)
        assert_allclose(at.sel(estimator=estimator.__name__, length=1), at[0, 2], rtol=1e-6)
    assert_allclose(at.sel(estimator="stosag"), [rms("stosag", reg=0.1)] * 3, rtol=1e-6)
    assert eo.compare(sweep, {"length": 5}, {"length": 1}).difference[0, 2] == 0


def test_a_sweep_is_traced_no_more_for_more_values():
    counts = []
    for values in [1.0, 2.0], np.arange(1.0, 11):
        traces.clear()
        eo.study(SMALL, estimators=[stretched], sweep={"length": values}, **OPTIONS)
        counts.append(len(traces))
    assert counts[1] <= counts[0]


def test_what_a_user_has_fixed_stands():
    named = {"free": scaled, "fixed": functools.partial(scaled, length=2.0)}
    named["halves"] = functools.partial(stretched, length=2.0)
    errors = eo.study(SMALL, estimators=named, sweep={"length": [2.0, 3.0]}, **OPTIONS)
    assert (errors.rmse[0] == errors.rmse[1])[0, :, 0, 0, 0].values.tolist() == [False, True, True]

    def own(loss, xs, us, reg=0.25):
        return jnp.full(us.shape[1], reg)

    keys = eo.seed_keys(0, 2)
    assert eo.estimates(keys, SMALL, own, size=4)[0, 0] == 0.25
    fixed = functools.partial(eo.stosag, reg=0.5)
    with pytest.raises(TypeError, match="fixed already"):
        jax.grad(lambda reg: eo.estimates(keys, SMALL, fixed, size=4, reg=reg).sum())(0.1)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: eo.define_estimator(abs, settings=Taper), "register_dataclass"),
        (lambda: eo.define_estimator(abs, settings={"length": 1}), "register_dataclass"),
        (lambda: eo.estimates(0, SMALL, scaled, size=4, lenght=1), r"has \['length'\]"),
        (lambda: eo.study(SMALL, estimators=functools.partial(eo.two_level, cheap=abs)), "cost"),
        (lambda: jax.jit(lambda s: eo.two_level(abs, None, [[0]], cheap=abs, share=s))(1), "Sweep"),
        (lambda: jax.jit(eo.true_gradient)(SMALL), "before jit"),
    ],
)
def test_a_newcomers_mistakes_name_their_remedy(mistake, message):
    with pytest.raises(TypeError, match=message):
        mistake()


def test_a_static_setting_and_truncate_are_swept_too(tmp_path):
    sweep = {"kept": [1, 3], "truncate": [0.0, 0.6]}
    options = OPTIONS | {"sweep": sweep, "checkpoint": tmp_path / "c.npz"}
    errors = eo.study(SMALL, estimators=[stretched, "paired"], **options).sel(reg=0.1).squeeze()
    found = errors.rmse.sel(estimator="stretched", kept=1, truncate=0.6)
    assert_allclose(found, rms(stretched, reg=0.1, kept=1, truncate=0.6), rtol=1e-6)
    found = errors.rmse.sel(estimator="paired", kept=3, truncate=0.6)
    assert_allclose(found, rms("paired", reg=0.1, truncate=0.6), rtol=1e-6)
    with pytest.raises(ValueError, match="sweep was"):
        eo.study(SMALL, estimators=[stretched, "paired"], **options | {"sweep": {"kept": [1, 2]}})


@pytest.mark.parametrize(
    ("sweep", "message"),
    [
        ({"lenght": [1, 2]}, r"no.*'lenght'.*'length'"),
        ({"length": [1, 1]}, "different numbers"),
        ({"length": ["a"]}, "real numbers"),
        ({"reg": [1]}, "regs="),
    ],
)
def test_a_wrong_sweep_is_refused(sweep, message):
    with pytest.raises((ValueError, TypeError), match=f"(?i){message}"):
        eo.study(SMALL, estimators=[stretched], sweep=sweep, **OPTIONS)


@pytest.fixture(scope="module")
def problems():
    wide = replace(SMALL, controls=eo.Gaussian(SMALL.controls.mean, std=0.11))
    given = {"narrow": SMALL, "wide": wide, "sines": sines(2)}
    options = OPTIONS | {"estimators": ["stosag", "fragile"], "truth_draws": 20_000}
    apart = {name: eo.study(problem, **options) for name, problem in given.items()}
    return eo.study(given, **options), apart


def test_several_problems_equal_their_own_studies(problems):
    together, apart = problems
    best = eo.best_reg(together)
    for name, alone in apart.items():
        for score, expected in eo.best_reg(alone).items():
            assert_allclose(best[score].sel(problem=name), expected, rtol=1e-9, err_msg=score)
    assert best.notnull().all().to_dataarray().all()


def test_problems_are_compared_in_pairs_whatever_their_controls(problems):
    together, _ = problems
    best = eo.best_reg(together).sel(estimator="stosag").squeeze()
    for other in "wide", "sines":
        found = eo.compare(together, {"problem": "narrow"}, {"problem": other})
        found = found.sel(estimator="stosag").squeeze()
        sides = best.sel(problem=["narrow", other])
        assert_allclose(found.difference, sides.rmse[0] - sides.rmse[1])
        unpaired = np.hypot(*sides.rmse_se.values)
        low, high = (0, 0.8) if other == "wide" else (0.9, 1.1)
        assert low < found.difference_se / unpaired < high


def test_several_problems_are_saved_whole(problems, tmp_path):
    eo.save_study(problems[0], tmp_path)
    assert eo.load_study(tmp_path).identical(problems[0])
    table = pd.read_csv(tmp_path / "errors.csv")
    assert set(table.problem) == {"narrow", "wide", "sines"} and table.notna().all(axis=None)


def test_problems_get_the_same_seeds_and_resume(tmp_path):
    given = {2: eo.problems.rosenbrock(2), 3: SMALL}
    options = {"estimators": ["stosag"], "sizes": [6], "precision": 0.02}
    first = eo.study(given, checkpoint=tmp_path / "c.npz", **options)
    assert {path.name for path in tmp_path.glob("c*")} == {"c.npz", "c.2.npz"}
    alone = eo.study(SMALL, estimators=["stosag"], sizes=[6], seeds=first.seeds)
    assert_allclose(first.rmse.sel(problem=3), alone.rmse)
    assert not first.failures.any()
    assert eo.study(given, checkpoint=tmp_path / "c.npz", **options).identical(first)


def test_a_costly_problem_limits_the_seeds_of_all(capsys):
    simulator = eo.Simulator(lambda u: u[0] ** 3 + u[1])
    box = eo.Problem(simulator, controls=eo.Gaussian([0.0, 0.0], std=0.1), truth=[0.03, 1.0])
    errors = eo.study([SMALL, box], estimators=["paired"], sizes=[4])
    assert errors.seeds == 100 and simulator.evaluations < 600
    assert "at most 100 seeds" in capsys.readouterr().err


def test_problems_that_cannot_share_a_study_are_refused():
    with pytest.raises(ValueError, match="different objectives"):
        eo.study({"one": eo.problems.hermite(2), "two": eo.problems.hermite([2, 3])})
    with pytest.raises(ValueError, match="at least one problem"):
        eo.study({})


def test_a_figure_goes_against_any_axis(sweep, problems):
    _, (left, right) = plt.subplots(1, 2)
    right.set_title("$x^2$")
    assert eo.plots.study_errors(sweep.sel(size=6), against="length", ax=left) is left.figure
    expected = eo.best_reg(sweep).rmse.sel(estimator="stretched").squeeze()
    assert_allclose(left.lines[0].get_xydata(), np.c_[[0.5, 1, 5], expected])
    assert (left.get_xlabel(), left.get_xscale()) == ("length", "log")
    assert right.title.get_parse_math() and not right.lines
    (axes,) = eo.plots.study_errors(problems[0], against="problem").axes
    assert [label.get_text() for label in axes.get_xticklabels()] == ["narrow", "wide", "sines"]
    (axes,) = eo.plots.study_errors(sweep.sel(length=1), against="reg").axes
    assert_allclose(axes.lines[0].get_ydata(), sweep.rmse[1, 0, 0, 0].mean("control"))
    with pytest.raises(ValueError, match="one label of 'length'"):
        eo.plots.study_errors(sweep, ax=right)
    with pytest.raises(ValueError, match=r"cannot be 'width'.*'length'"):
        eo.plots.study_errors(sweep, against="width")


def test_ten_of_a_users_estimators_differ_in_grey(sweep):
    ten = sweep.isel(length=0, estimator=[0] * 10).assign_coords(estimator=list("abcdefghij"))
    (axes,) = eo.plots.study_errors(ten).axes
    assert len({bars.lines[0].get_marker() for bars in axes.containers}) == 10


def test_a_cheap_model_is_counted_at_its_cost():
    cheap = eo.CheapModel(lambda x, u: 0.9 * SMALL.loss(x, u), cost=0.05)

    @eo.define_estimator(lambda e: (eo.Pairs(e.controls),))
    def less_cheap(e, pairs, values):
        return e.regress(values[0] - jax.vmap(cheap, (0, None))(e.xs, e.mean)[None], e.controls)

    levels = functools.partial(eo.two_level, cheap=cheap, share=0.25)
    options = {"estimators": [levels, less_cheap], "regs": [0.1], "seeds": 200}
    errors = eo.study(SMALL, budgets=[25], **options).squeeze()
    # Members and baselines: 2 × 40 cheap ones, and 2 × 10 on both models.
    assert errors["size"].values.tolist() == [40, 23]
    assert_allclose(errors.evaluations, [80 * 0.05 + 20 * 1.05, 23 * 1.05])
    assert_allclose(errors.rmse[0], rms(levels, size=40, reg=0.1), rtol=1e-6)


def test_two_levels_are_multilevel_on_a_part_of_the_members():
    xs, us = SMALL.draw(0, 20)
    cheap = lambda x, u: SMALL.loss(0 * x, u)  # noqa: E731
    expected = eo.multilevel([cheap, SMALL.loss], [xs, xs[:5]], [us, us[:5]], mean=us.mean(0))
    assert_allclose(eo.two_level(SMALL.loss, xs, us, cheap=cheap, share=0.25), expected)


def test_a_cheap_model_gets_named_controls_in_a_study():
    controls = eo.Gaussian({"b": 0.0, "a": 0.0}, std=0.1)
    problem = eo.Problem(
        lambda x, u: x[0] + u["a"] + 2 * u["b"],
        uncertain=eo.Gaussian([0.0], std=1),
        controls=controls,
    )
    cheap = eo.CheapModel(lambda x, u: u["b"], cost=0.1)
    levels = functools.partial(eo.two_level, cheap=cheap, share=0.5)
    assert eo.study(problem, estimators=[levels], sizes=[10], regs=[0], seeds=5).rmse.max() < 1e-9


def test_the_true_gradient_is_the_studys_own(problems):
    found = eo.true_gradient(sines(2), draws=20_000)
    assert_allclose(found.gradient, problems[1]["sines"].truth[0])
    assert_allclose(found.standard_error, problems[1]["sines"].truth_se[0])
    assert (abs(found.gradient - np.exp(-0.26 / 2)) < 3 * found.standard_error).all()
    assert not eo.true_gradient(SMALL).standard_error.any()


def test_the_true_gradient_sees_a_jump_and_checks_a_given_one():
    step = eo.Problem(
        lambda u: 1.0 * (u["a"] > 0).astype(float), controls=eo.Gaussian({"a": 0.0}, std=2)
    )
    assert_allclose(eo.true_gradient(step).gradient["a"], 1 / (2 * (2 * np.pi) ** 0.5), rtol=0.01)
    with pytest.raises(ValueError, match="own values give"):
        eo.true_gradient(replace(sines(2), truth=[5.0, 5.0]))
