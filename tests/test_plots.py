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
