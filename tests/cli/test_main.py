import shutil

import matplotlib.pyplot as plt
import pytest
import small_study
from helpers import DATA, run_python

import jaxenopt as eo
from jaxenopt.cli.main import main

OWN_FILE = """
import jaxenopt as eo
problem = eo.Problem(lambda u: 2 * u.sum(), controls=eo.Gaussian([0, 0], std=1), truth=[2, 2])
def doubled(loss, xs, us):
    return 2 * eo.paired(loss, xs, us)
"""


def test_a_study_of_the_users_problem_and_estimator(tmp_path, capsys):
    file, out = tmp_path / "mine.py", tmp_path / "out"
    file.write_text(OWN_FILE)
    command = f"study {file}:problem --estimators {file}:doubled --sizes 3 --seeds 1e1 --out {out}"
    assert main(command.split()) == 0
    printed = capsys.readouterr()
    assert "doubled  2.00±0.00*" in printed.out
    assert "10/10 [" in printed.err
    assert eo.load_study(out)["bias"].values == pytest.approx(2)
    assert {"errors.csv", "rmse.pdf", "bias.png"} <= {path.name for path in out.iterdir()}


def test_other_results_are_replaced_only_when_asked(tmp_path, capsys):
    eo.save_study(eo.load_study(DATA / "study_v1"), tmp_path)
    precious = (tmp_path / "errors.csv").read_text()
    command = ["study", "rosenbrock:3", "--seeds", "9", "--out", str(tmp_path), *small_study.FLAGS]
    assert main(command) == 2
    assert main([*command, "--overwrite", "--sizes", "1"]) == 2
    assert (tmp_path / "errors.csv").read_text() == precious
    assert main([*command, "--overwrite"]) == 0
    assert main([*command, "--key", "1"]) == 2
    assert "key was" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("command", "name"),
    [
        *(("study --overwrite --out .", name) for name in ("errors.csv", "study.nc", "bias.pdf")),
        ("study --spreads 1 2 --out .", "rmse_by_spread.png"),
        ("plot .", "rmse.png"),
        ("rastrigin", "rastrigin.pdf"),
        ("rastrigin --out mine.svg", "mine.svg"),
    ],
)
def test_a_users_file_is_refused_before_any_work(command, name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("jaxenopt.cli.study.study", None)
    if command == "plot .":
        shutil.copy(DATA / "study_v1" / "study.nc", tmp_path)
    (tmp_path / name).write_text("precious")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert main(command.split()) == 2
    assert f"did not write {name}" in capsys.readouterr().err
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_only_our_own_figures_are_replaced_or_removed(tmp_path, monkeypatch):
    def blank(*_, **__):
        return plt.figure(figsize=(0.1, 0.1)).text(0, 0, "λ").figure

    def draw(name, **png):
        with plt.rc_context({"pdf.fonttype": 42}):
            blank().savefig(tmp_path / f"{name}.pdf")
            blank().savefig(tmp_path / f"{name}.png", **png)

    monkeypatch.setattr("jaxenopt.plots.study.study_errors", blank)
    shutil.copy(DATA / "study_v1" / "study.nc", tmp_path)
    draw("rmse_by_spread")
    for name in ("rmse", "bias_by_spread"):  # As earlier releases drew them.
        draw(name, pil_kwargs={"compress_level": 3})
    assert main(["plot", str(tmp_path)]) == main(["plot", str(tmp_path)]) == 0
    assert {path.stem for path in tmp_path.glob("*spread*")} == {"rmse_by_spread"}
    blank().savefig(tmp_path / "rmse.png")
    assert main(["plot", str(tmp_path)]) == 2
    plt.close("all")


def test_plot_redraws_a_saved_study(tmp_path, capsys):
    shutil.copy(DATA / "study_v1" / "study.nc", tmp_path)
    assert main(["plot", str(tmp_path)]) == 0
    assert (tmp_path / "rmse_by_evaluations.pdf").read_bytes().startswith(b"%PDF")
    assert "300 seeds" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("study --seeds 0", "seeds must be at least 2"),
        ("study --estimators stosog", "Unknown estimator 'stosog'"),
        ("study --regs -1", "negative"),
        ("study --memory 1KB", "memory budget"),
        ("study bilinear --sizes 3 --out file/out", "Cannot write to the folder"),
        ("study hermite:x", "Write hermite:3"),
        ("study --sampling sobol,sobel", "Unknown sampling scheme 'sobel'"),
        ("study --spreads 0,1", "no perturbation"),
        ("study hermit", "Unknown problem"),
        ("study missing.py:problem", "no file missing.py"),
        ("study file:problem", "raised NameError"),
        ("plot .", "no study.nc"),
        ("plot file", "damaged"),
    ],
)
def test_mistakes_get_one_line(command, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "file").write_text("nonsense")
    assert main(command.split()) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert [path.name for path in tmp_path.iterdir()] == ["file"]


def test_options_are_read_as_people_type_them(tmp_path, monkeypatch):
    calls = []

    def record(problem, **options):
        calls.append(options | {"objectives": problem.objectives, "name": problem.name})
        raise KeyboardInterrupt

    monkeypatch.setattr("jaxenopt.cli.study.study", record)
    monkeypatch.chdir(tmp_path)
    for command in (
        "Hermite:3 --estimators StoSAG,two-sided Average-LLS --sizes 10,1e2 5 --regs 0,0.1",
        "hermite:2,5 --sampling Sobol,latin-hypercube random --spreads 0.1, 1 --group-size 3",
        "--unblurred-truth --sampling sobol rosenbrock:3",
        "waterflood:3,2",
    ):
        assert main(["study", *command.split()]) == 130
    expected = [
        {"objectives": ["hermite3"], "sizes": [10, 100, 5], "regs": [0, 0.1], "sampling": "random"},
        {"sampling": ["sobol", "latin_hypercube", "random"], "spreads": [0.1, 1], "group_size": 3},
        {"name": "rosenbrock", "sampling": "sobol", "blurred_truth": False},
        {"name": "waterflood", "seeds": None},
    ]
    for call, options in zip(calls, expected, strict=True):
        assert {name: call[name] for name in options} == options
    assert calls[0]["estimators"] == ["stosag", "two_sided", "average_lls"]
    assert calls[1]["objectives"] == ["hermite2", "hermite5"]


def test_a_study_of_spreads_gets_figures_against_them(tmp_path, monkeypatch):
    def touch(figure, *paths):
        plt.close(figure)
        for path in paths:
            path.touch()

    monkeypatch.setattr("jaxenopt.plots.style.save_figure", touch)
    for sample in ("study_v2", "study_v1"):
        shutil.copy(DATA / sample / "study.nc", tmp_path)
        assert main(["plot", str(tmp_path)]) == 0
        assert (tmp_path / "rmse_by_spread.png").exists() == (sample == "study_v2")


CACHED = """
import sys
from pathlib import Path
import jax
from jax.experimental.compilation_cache.compilation_cache import reset_cache
from helpers import file_size_limit
from jaxenopt.cli import main, report
hits = []
jax.monitoring.register_event_listener(lambda event, **_: hits.append(event.endswith("cache_hits")))
def triple(options):
    assert float(jax.jit(lambda x: 3 * x)(2.0)) == 6
report._run = triple
def is_cached(*flags):
    jax.config.update("jax_enable_compilation_cache", True)  # As in a new process.
    jax.config.update("jax_compilation_cache_dir", None)
    reset_cache(); jax.clear_caches(); hits.clear()
    assert main.main(["report", "any", *flags]) == 0
    return any(hits)
folder = Path(sys.argv[1]) / "jaxenopt"
assert not is_cached("--no-cache") and not folder.exists()
assert not is_cached() and is_cached() and not is_cached("--no-cache")
(entry,) = folder.iterdir()
assert folder.stat().st_mode & 0o777 == 0o700
entry.write_bytes(entry.read_bytes()[:-9] + bytes(9))
assert not is_cached()
folder.chmod(0o777)
assert not is_cached() and is_cached() and folder.stat().st_mode & 0o777 == 0o700
(folder / f"large-{'0' * 64}-cache").write_bytes(bytes(main._MOST_CACHED))
(notes := folder / "my-cache").write_text("mine")
assert not is_cached() and is_cached() and set(folder.iterdir()) == {entry, notes}
entry.unlink()
with file_size_limit(200):
    assert not is_cached()
assert not is_cached()
folder.rename(folder.with_name("moved")); folder.write_text("in the way")
assert not is_cached() and not is_cached()
print("done")
"""


def test_the_cache_is_private_and_bounded_and_trouble_only_costs_time(tmp_path):
    variables = {"XDG_CACHE_HOME": str(tmp_path), "JAX_COMPILATION_CACHE_DIR": ""}
    assert run_python("-c", CACHED, tmp_path, **variables).split() == ["done"]
