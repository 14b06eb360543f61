import dataclasses
import io

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray
from helpers import DATA
from matplotlib.colors import rgb_to_hsv, to_rgb
from numpy.testing import assert_allclose

import jaxenopt as eo
from jaxenopt.cli.main import main
from jaxenopt.estimators.catalogue import BUILT_IN
from jaxenopt.plots.style import save_figure
from jaxenopt.studies.results import summary_table


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def test_a_bias_lost_in_noise_is_drawn_as_a_bound():
    errors = eo.load_study(DATA / "study_v1").sel(estimator=["stosag"])
    errors["bias"][:], errors["bias_se"][:] = np.array([5.0, 0.1])[:, None, None], 1
    lines = eo.plots.study_errors(errors, "bias").axes[0].lines
    assert_allclose(lines[0].get_ydata().astype(float), [5, np.nan])
    assert lines[-1].get_marker() == "v"
    assert_allclose(lines[-1].get_xydata(), [[50, 2.1]])


def test_a_star_tells_the_estimators_whose_reg_the_truth_did_not_pick():
    def starred(errors, **options):
        figure = eo.plots.study_errors(errors, against="evaluations", **options)
        legend = figure.axes[0].get_legend() or figure.legends[0]
        names = [text.get_text() for text in legend.texts if text.get_text().endswith("*")]
        assert ("truth" in legend.get_title().get_text()) == bool(names)
        return names

    errors = eo.load_study(DATA / "study_v1").isel(estimator=[0, 1, 0])
    errors["estimator"] = ["stosag", "auto", "average_gradient"]
    errors.attrs["without_reg"] = '["auto", "average_gradient"]'
    assert starred(errors) == ["auto *", "average_gradient *"]
    assert starred(errors, ax=plt.subplots()[1]) == starred(errors)
    for part in ({"estimator": [0, 2]}, {"estimator": [1, 2]}, {"reg": 0}):
        assert not starred(errors.isel(part))


def test_convergence_shows_the_best_value_against_the_cost():
    best = eo.minimize(lambda u: (u[0] - 1) ** 2, None, [0.0], steps=5)
    line = eo.plots.convergence(best).axes[0].lines[0]
    assert_allclose(line.get_xdata(), best.history.evaluations)
    assert_allclose(line.get_ydata(), np.minimum.accumulate(best.history.value))


@pytest.mark.parametrize("method", ["enopt", "surrogate"])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_start_that_lacked_a_realisation_is_not_drawn_as_the_best(sign, method):
    def simulate(x, u):
        return np.nan if x == 100 and u[0] == 0 else sign * (x + (u[0] - 1) ** 2)

    run = eo.minimize if sign > 0 else eo.maximize
    options = {"lower": -2, "upper": 2, "budget": 80, "method": method}
    best = run(eo.Simulator(simulate), [0.0, 1.0, 2.0, 100.0], [0.0], **options)
    assert sign * best.history.best_value[0] < sign * best.value
    for result in (best, dataclasses.replace(best, _record=None)):
        line, dots = (line.get_ydata() for line in eo.plots.convergence(result).axes[0].lines)
        assert np.isnan(line[0]) and dots[0] == best.history.value[0]
        assert (sign * np.diff(line[np.isfinite(line)]) <= 0).all()
        assert line[-1] == best.value


def test_convergence_shows_a_batch_of_maximisations_by_its_median():
    def run(start):
        return eo.maximize(lambda u: -((u[0] - 1) ** 2), None, start, steps=5)

    batch = jax.vmap(run)(np.array([[-1.0], [0.0], [3.0]]))
    line = eo.plots.convergence(batch).axes[0].lines[0]
    assert_allclose(line.get_ydata(), np.median(batch.history.best_value, 0))


def test_only_the_blurred_descents_reach_rastrigins_minimum(tmp_path):
    panels = eo.plots.rastrigin_descent().axes[:3]
    sharp, blurred, ensemble = (np.abs(axes.lines[-1].get_xydata()).max() for axes in panels)
    assert sharp > 1 and blurred < 0.05 and ensemble < 0.5
    assert main(["rastrigin", "--out", str(tmp_path / "figure.svg")]) == 0
    assert "<svg" in (tmp_path / "figure.svg").read_text()


def test_sample_points_are_the_estimators_own_pairs():
    plain, stosag = eo.plots.sample_points(["plain", "stosag"], size=4).axes
    assert [len(line.get_xdata()) for line in plain.lines[-2:]] == [16, 0]
    assert_allclose(*(line.get_ydata() for line in stosag.lines[-2:]))
    assert stosag.get_title() == "stosag: 8 evaluations"


def test_decorrelated_is_drawn_without_increments():
    stosag, decorrelated = eo.plots.sample_points(["stosag", "decorrelated"], size=4).axes
    joined = [sum(line.get_linestyle() == "-" for line in a.lines) for a in (stosag, decorrelated)]
    assert joined == [4, 0]


def test_the_elements_of_the_experiment_are_hermite_polynomials():
    z, curve = eo.plots.experiment_elements().axes[0].lines[2].get_xydata().T
    assert_allclose(curve, (4 * z**2 - 2) / 14, rtol=0.02)


@pytest.mark.parametrize("drop", [False, True])
@pytest.mark.parametrize(
    "selection",
    [{"estimator": "fragile"}, {"objective": "rosenbrock", "reg": 1.0}, {"control": 1}],
    ids=str,
)
def test_a_selection_is_drawn_beside_the_error_of_guessing_zero(selection, drop):
    errors = eo.load_study(DATA / "study_v1")
    kept = errors.sel({axis: [label] for axis, label in selection.items()})
    lines = eo.plots.study_errors(errors.sel(selection, drop=drop)).axes[0].lines
    assert_allclose(lines[0].get_ydata().astype(float), kept["rmse"].values[0, 0].mean(-1).min(-1))
    assert_allclose(lines[-1].get_ydata(), np.abs(kept["truth"].values).mean())


def test_one_size_is_drawn_against_the_spread():
    errors = eo.load_study(DATA / "study_v2").sel(size=4)
    (axes,) = eo.plots.study_errors(errors, against="spread").axes
    assert_allclose(axes.lines[0].get_xdata().astype(float), [1, 2])
    assert_allclose(
        axes.lines[0].get_ydata().astype(float), errors["rmse"].values[:, 0, 0, 0].mean(-1)
    )
    assert_allclose(axes.lines[-1].get_ydata(), np.abs(errors["truth"].values).mean((1, 2)))
    titles = [axes.get_title() for axes in eo.plots.study_errors(errors).axes]
    assert titles == ["rosenbrock, spread ×1", "rosenbrock, spread ×2"]


def test_estimators_have_the_papers_colours_and_markers_of_their_own():
    hues = {"average_lls": 0, "decorrelated": 30, "fragile": 48, "hybrid": 280}
    hues |= dict.fromkeys(["stosag", "two_sided", "mirrored", "generalized_stosag"], 215)
    for name, hue in hues.items():
        found = 360 * rgb_to_hsv(to_rgb(eo.plots.estimator_style(name)["color"]))[0]
        assert abs((found - hue + 180) % 360 - 180) < 12, name
    names = set(BUILT_IN) - {"ensemble_gradient"}
    assert len({eo.plots.estimator_style(name)["marker"] for name in names}) == len(names)
    own = [eo.plots.estimator_style(f"mine{number}") for number in range(50)]
    for part in ("color", "marker"):
        assert not {s[part] for s in own} & {eo.plots.estimator_style(n)[part] for n in names}
    assert "plots" in dir(eo)


def test_a_png_is_upright_whatever_the_users_image_origin(tmp_path):
    figure = plt.figure(figsize=(1, 1))
    figure.add_artist(plt.Rectangle((0, 0.5), 1, 0.5, color="black"))
    with plt.rc_context({"image.origin": "lower"}):
        save_figure(figure, tmp_path / "half.png")
    red = plt.imread(tmp_path / "half.png")[..., 0]
    assert (red[10, 150], red[-10, 150]) == (0, 1)


@pytest.mark.parametrize(
    ("settings", "side", "corner"),
    [
        ({}, 600, (1, 1, 1, 1)),
        ({"savefig.dpi": 50}, 100, (1, 1, 1, 1)),
        ({"savefig.facecolor": "red"}, 600, (1, 0, 0, 1)),
        ({"savefig.transparent": True}, 600, (1, 1, 1, 0)),
        ({"savefig.bbox": "tight", "savefig.pad_inches": 0.25}, 450, (1, 1, 1, 1)),
    ],
    ids=str,
)
def test_a_png_follows_the_users_savefig_settings(settings, side, corner, tmp_path):
    figure = plt.figure(figsize=(2, 2))
    figure.add_artist(plt.Rectangle((0.25, 0.25), 0.5, 0.5, color="black"))
    with plt.rc_context(settings):
        save_figure(figure, tmp_path / "square.png")
    pixels = plt.imread(tmp_path / "square.png")
    assert pixels.shape == (side, side, 4) and tuple(pixels[0, 0]) == corner


@pytest.mark.parametrize("method", ["enopt", "surrogate"])
def test_the_realisations_differences_do_not_flatten_a_runs_progress(method):
    simulator = eo.Simulator(lambda x, u: x + (u[0] - 1) ** 2 + 50 * (u[0] < -0.02))
    xs, options = [-100.0, 10.0, 120.0], {"lower": -2, "upper": 2, "budget": 45, "method": method}
    best = eo.minimize(simulator, xs, [0.0], **options)
    (axes,) = eo.plots.run_progress(best).axes
    u = best.simulations["u[0]"]
    assert_allclose(axes.lines[0].get_ydata(), 10 + (u - 1) ** 2 + 50 * (u < -0.02))
    assert np.ptp(axes.get_ylim()) < 2.3 * np.ptp(best.history.value) < 10
    assert axes.get_title("right") == f"{(u < -0.02).sum()} off the scale"


@pytest.mark.parametrize("low", [0.68, 11.0, 1e-7])
def test_a_narrow_range_of_errors_has_ticks_throughout(low):
    errors = eo.load_study(DATA / "study_v1").sel(estimator=["stosag"])
    errors["rmse"][:], errors["rmse_se"][:] = np.array([low, 2.3 * low])[:, None, None], 0
    errors["truth"][:] = 0
    figure = eo.plots.study_errors(errors)
    figure.canvas.draw()
    ticks = figure.axes[0].get_yticks() / low
    assert np.histogram(ticks, [1, 1.65, 2.4])[0].all()


NAMES = ["_mine", r"$\nope$ \$", "Ωμέγα ⌖"]  # Of matplotlib's fonts, only STIX has the last sign.


def named_figures():
    errors = eo.load_study(DATA / "study_v1").isel(estimator=[0, 1, 0])
    yield eo.plots.study_errors(errors.assign_coords(estimator=NAMES))
    errors = errors.isel(objective=[0] * 3, estimator=0)
    yield eo.plots.study_errors(errors.assign_coords(objective=NAMES))
    runs = eo.load_study(DATA / "runs_v4").isel(method=[0, 1, 1])
    yield eo.plots.compared_runs(runs.assign_coords(method=NAMES), reference=NAMES[1])
    simulator = eo.Simulator(lambda x, u: dict.fromkeys(NAMES, u["_mine"]))
    limits = [eo.OutputConstraint(name, upper=2) for name in NAMES[1:]]
    start = dict.fromkeys(NAMES, 1.0)
    best = eo.minimize(simulator, NAMES, start, objective="_mine", constraints=limits, budget=8)
    yield eo.plots.convergence(dict.fromkeys(NAMES, best))
    for draw in (eo.plots.run_progress, eo.plots.run_outcomes, eo.plots.run_controls):
        yield draw(best)


def test_names_appear_as_typed():
    for figure in named_figures():
        figure.set_layout_engine(None)
        with plt.rc_context({"svg.fonttype": "none"}):  # A missing letter would warn.
            figure.savefig(drawing := io.StringIO(), format="svg")
        assert all(f">{name}" in drawing.getvalue() for name in NAMES)


def test_joined_studies_get_a_panel_and_a_column_each(tmp_path):
    errors = eo.load_study(DATA / "study_v3").sel(spread=1, drop=True)
    doubled = errors.assign(rmse=2 * errors["rmse"])
    joined = xarray.concat([errors, doubled], "step", data_vars="all")
    first, second = eo.plots.study_errors(joined).axes
    assert second.get_title() == "rosenbrock, step 1"
    assert_allclose(
        *(k * a.lines[0].get_ydata().astype(float) for k, a in ((2, first), (1, second)))
    )
    assert "step=1" in summary_table(joined)
    eo.save_study(joined, tmp_path)
    assert (tmp_path / "errors.csv").read_text().startswith("step,objective,")
    found = eo.compare(joined, {"step": 1}, {"step": 0})
    assert_allclose(found["difference"], eo.best_reg(errors)["rmse"])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda errors, runs: eo.compare(errors, errors, "stosag"), "one study and two labels"),
        (lambda errors, runs: eo.compare(errors, {"size": None}, "stosag"), "no size None"),
        (lambda errors, runs: eo.compare(errors, {"rmse": 1}, "stosag"), "not among the study's"),
        (lambda errors, runs: eo.best_reg(runs), "compared_runs for eo.study_runs"),
        (lambda errors, runs: eo.best_reg(errors.isel(reg=[])), "'reg' has no labels"),
        (lambda errors, runs: eo.save_study("folder", errors), "not a str"),
        (lambda errors, runs: eo.plots.study_errors(errors.isel(estimator=[0, 0])), "one twice"),
        (lambda errors, runs: eo.plots.compared_runs(errors), "lacks 'fresh_value'"),
        (lambda errors, runs: eo.plots.compared_runs(runs.expand_dims(case=2)), "axis 'case'"),
        (lambda errors, runs: eo.plots.compared_runs(runs.sel(seed=0)), "two seeds"),
        (lambda errors, runs: eo.plots.convergence(runs), "use compared_runs"),
        (lambda errors, runs: eo.plots.sample_points("stosag"), "must list"),
        (lambda errors, runs: eo.plots.estimator_style(eo.stosag), "estimator's name"),
    ],
)
def test_a_misused_call_names_the_mistake(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(eo.load_study(DATA / "study_v3"), eo.load_study(DATA / "runs_v4"))
