import shutil

import pytest
import small_study
from helpers import DATA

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
    assert "doubled  2±" in printed.out
    assert "10/10 [" in printed.err
    assert eo.load_study(out)["bias"].values == pytest.approx(2)
    assert {"errors.csv", "rmse.pdf", "bias.png"} <= {path.name for path in out.iterdir()}


def test_other_results_are_replaced_only_when_asked(tmp_path, capsys):
    (tmp_path / "errors.csv").write_text("precious")
    command = ["study", "rosenbrock:3", "--seeds", "9", "--out", str(tmp_path), *small_study.FLAGS]
    assert main(command) == 2
    assert main([*command, "--overwrite", "--sizes", "1"]) == 2
    assert (tmp_path / "errors.csv").read_text() == "precious"
    assert main([*command, "--overwrite"]) == 0
    assert main([*command, "--key", "1"]) == 2
    assert "key was" in capsys.readouterr().err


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
