import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import DATA
from numpy.testing import assert_allclose

import jaxenopt as eo
from jaxenopt.cli.main import main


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


def test_convergence_shows_the_best_value_against_the_cost():
    best = eo.minimize(lambda u: (u[0] - 1) ** 2, None, [0.0], steps=5)
    line = eo.plots.convergence(best).axes[0].lines[0]
    assert_allclose(line.get_xdata(), best.history.evaluations)
    assert_allclose(line.get_ydata(), np.minimum.accumulate(best.history.value))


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


def test_the_elements_of_the_experiment_are_hermite_polynomials():
    z, curve = eo.plots.experiment_elements().axes[0].lines[2].get_xydata().T
    assert_allclose(curve, (4 * z**2 - 2) / 14, rtol=0.02)
