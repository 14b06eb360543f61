"""`jaxenopt report`, and the summaries of a result."""

import csv
import os
import re
import shutil
import subprocess

import bowl_run
import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import DATA
from numpy.testing import assert_allclose

import jaxenopt as eo
from jaxenopt.cli import report
from jaxenopt.cli.main import main

MARKUP = "<img src=x onerror=\"document.title='owned'\">"
NAMES, RATE = ["=HYPERLINK(1)", MARKUP, r"$\nope$ 油田", "plain"], "-2+3"
BROWSER = next(
    filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None
)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    def simulate(name, u):
        if simulator.evaluations in (5, 14):
            raise ValueError(
                f"@SUM({simulator.evaluations})\n</pre><script>document.title='owned'</script>"
            )
        if simulator.evaluations == 17:
            raise OSError("\x1b[2Jdisk full")
        gain = 5 - (u[RATE] - NAMES.index(name) / 4) ** 2 - u["b"] ** 2
        return {MARKUP: gain, "+water": u[RATE]}

    simulator, path = eo.Simulator(simulate), tmp_path_factory.mktemp("run") / "run.npz"
    options = {"constraints": eo.OutputConstraint("+water", upper=0.2), "checkpoint": path}
    return path, eo.maximize(simulator, NAMES, {RATE: 0.9, "b": 0.5}, budget=70, **options)


def test_the_summary_and_the_table_hold_the_run_and_no_formula(run, capsys):
    path, best = run
    assert main(["report", str(path)]) == 0
    said = capsys.readouterr().out
    assert f"{best.value:.8g}" in said and "yes: +water ≤ 0.2" in said and "\x1b" not in said
    assert re.search(r"2 failed +ValueError.*\n1 failed +OSError", said)
    with path.with_name("simulations.csv").open(newline="", encoding="utf-8") as file:
        cells = [cell for row in csv.reader(file) for cell in row]
    assert {"'=HYPERLINK(1)", f"'{RATE}", "'+water"} <= set(cells)
    assert all(np.isfinite(float(cell)) for cell in cells if cell.startswith(tuple("=+-@")))
    table = pd.read_csv(path.with_name("simulations.csv"))
    assert_allclose(table[MARKUP], best.simulations[MARKUP], rtol=1e-14)
    assert table.error[14] == best.simulations.error[14]


@pytest.mark.skipif(BROWSER is None, reason="Chromium is not installed")
def test_in_a_browser_the_figures_load_and_users_text_stays_text(run, tmp_path):
    assert main(["report", str(run[0]), "--out", str(tmp_path)]) == 0
    # Without the page's own policy, markup that had got through would run. So does the probe.
    page = re.sub(r"(?s)<meta http-equiv.*?>", "", (tmp_path / "run.html").read_text("utf-8"))
    probe = """<script>onload = () => document.body.innerText = ["TITLE " + document.title,
        "WIDTHS " + [...document.images].map(image => image.naturalWidth > 300),
        "LOADED " + performance.getEntriesByType("resource").length,
        document.body.innerText]</script>"""
    (tmp_path / "probed.html").write_text(page + probe, "utf-8")
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking"
    flags += " disable-component-update disable-sync dump-dom" + " no-sandbox" * (os.geteuid() == 0)
    command = [
        BROWSER,
        *(f"--{flag}" for flag in flags.split()),
        f"--user-data-dir={tmp_path}/profile",
    ]
    shown = subprocess.run(
        [*command, (tmp_path / "probed.html").as_uri()], capture_output=True, text=True, timeout=120
    ).stdout
    assert "TITLE run.npz,WIDTHS true,true,true,true,LOADED 0," in shown
    assert "&lt;/pre&gt;&lt;script&gt;document.title" in shown and "&lt;img src=x" in shown


def test_the_figures_show_the_records_own_numbers(run):
    _, best = run
    objective, water = eo.plots.run_progress(best).axes
    sound, first = best.simulations.dropna(subset=MARKUP), best.simulations[MARKUP].to_numpy()[:4]
    offsets = (first - first.mean())[sound["realisation"]]
    assert_allclose(objective.lines[0].get_ydata(), sound[MARKUP] - offsets)
    assert_allclose(water.lines[2].get_ydata()[[0, -1]], [0.9, best.outputs["+water"]])
    before, after = eo.plots.run_outcomes(best).axes[0].lines
    assert_allclose(before.get_xdata(), 5 - (0.9 - np.arange(4) / 4) ** 2 - 0.25)
    assert_allclose(after.get_xdata().mean(), best.value)
    assert_allclose(eo.plots.run_controls(best).axes[0].lines[1].get_xdata(), [0.2, 0], atol=0.01)
    assert [list(line.get_xdata()) for line in eo.plots.run_failures(best).axes[0].lines] == [
        [5, 14],
        [17],
    ]
    plt.close("all")


@pytest.mark.parametrize("kind", ["just begun", "all failed", "version 1"])
def test_any_checkpoint_can_be_reported(tmp_path, capsys, kind):
    path = tmp_path / "run.npz"
    if kind == "version 1":
        shutil.copyfile(DATA / "run_v1.npz", path)
    else:
        limit = eo.OutputConstraint("water", upper=1)
        run = eo.AskTell(bowl_run.XS, [0, 0], constraints=limit, checkpoint=path)
        run.tell([None] * 4) if kind == "all failed" else run.tell({"npv": 1, "water": 2}, ids=0)
    assert main(["report", str(path)]) == 0
    assert ("FAILED" if kind == "all failed" else "has not ended") in capsys.readouterr().out
    assert len(pd.read_csv(tmp_path / "simulations.csv")) == eo.load_run(path).evaluations


def test_a_report_replaces_only_a_reports_files(run, tmp_path, capsys):
    command = ["report", str(run[0]), "--out", str(tmp_path)]
    (tmp_path / "simulations.csv").write_text("precious")
    assert main(command) == 2 and "--overwrite" in capsys.readouterr().err
    assert main([*command, "--overwrite"]) == 2
    assert (tmp_path / "simulations.csv").read_text() == "precious"


def test_a_table_has_the_validation_and_leaves_the_users_own_export(tmp_path, monkeypatch):
    monkeypatch.setattr(report, "page", lambda result, _: report._HEAD + str(result._record.about))
    path, others = tmp_path / "run.npz", pd.Series({"wet": 5.0, "dry": 7.0})
    problem, export = (eo.Simulator(lambda x, u: x + u[0]), [1.0], [0.0]), tmp_path / "own"
    export.mkdir()
    for budget in (4, 8):
        best = eo.minimize(*problem, budget=budget, validation=others, checkpoint=path)
        assert main(["report", str(path)]) == 0
    table = pd.read_csv(tmp_path / "simulations.csv")
    assert list(table.id) == list(range(len(table))) and len(list(tmp_path.glob("*.csv"))) == 1
    rows = table[table.purpose == "validation"]
    assert len(table) - len(rows) == best.evaluations and list(rows.label[-2:]) == ["wet", "dry"]
    assert_allclose(rows.value, others[rows.label].to_numpy() + rows["u[0]"])
    again = eo.minimize(*problem, budget=4, earlier=tmp_path / "simulations.csv").simulations
    assert (again.purpose == "earlier").sum() == best.evaluations
    best.simulations.to_csv(export / "simulations.csv", index=False)
    before = (export / "simulations.csv").read_bytes()
    assert main(["report", str(path), "--out", str(export), "--overwrite"]) == 0
    assert (export / "simulations.csv").read_bytes() == before


def test_the_summary_lists_linear_constraints(tmp_path):
    limits = [eo.LinearConstraint({"west": 1, "east": -2}, -1, 4)]
    limits += [eo.LinearConstraint({"east": 1}, 1, 1)] * 13
    call = eo.Simulator(lambda u: 0.0), None, {"west": 3.0, "east": 1.0}
    check = eo.evaluate(*call, constraints=limits, checkpoint=tmp_path / "run.npz")
    for summary in (check, eo.load_run(tmp_path / "run.npz")):
        text = " ".join(repr(summary).split())
        assert "west − 2 east ≥ -1 and ≤ 4 is at 1; east = 1 is at 1" in text and "2 more" in text


def test_a_result_reads_well_in_a_terminal_and_in_a_notebook(run):
    _, best = run
    assert f"{best.value:.8g}" in repr(best) and max(map(len, repr(best).splitlines())) < 130
    assert "<img" not in best._repr_html_() and "&lt;img" in best._repr_html_()
    batch = jax.tree.map(lambda leaf: np.stack([leaf] * 2), best)
    assert repr(batch).startswith("Result(controls=") and batch._repr_html_() is None


@pytest.mark.parametrize(
    "deck",
    [
        "field/history/realization-{}/iter-3/model/CASE.DATA",
        "{0}/a/very/long/way/{1}/down/to/the/deck/{0}",
    ],
)
def test_long_names_are_shortened_to_labels_that_differ(deck):
    decks = [deck.format(n // 2, n) if "{1}" in deck else deck.format(n) for n in range(4)]
    best = eo.minimize(eo.Simulator(lambda x, u: u[0] + decks.index(x)), decks, [0], budget=12)
    figure = eo.plots.run_outcomes(best)
    labels = [label.get_text() for label in figure.axes[0].get_yticklabels()]
    plt.close(figure)
    assert len(set(labels)) == 4 and max(map(len, labels)) < 35
