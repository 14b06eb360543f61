"""Checkpoints and saved results."""

import csv
import dataclasses
import itertools
import os
import shutil
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import small_study
import xarray
from helpers import DATA, file_size_limit

import jaxenopt as eo
from jaxenopt import _storage
from jaxenopt.cli.study import draw_study

SAMPLE = DATA / "study_v1"  # jaxenopt study rosenbrock:3 --seeds 300, with small_study.FLAGS.

SINCE_VERSION_4 = ["bias_by_batch", "std_by_batch"]
SINCE_VERSION_3 = ["within", "within_se", "degrees", *SINCE_VERSION_4]


@pytest.fixture
def checkpoint(tmp_path):
    return shutil.copyfile(SAMPLE / "checkpoint.npz", tmp_path / "checkpoint.npz")


def test_version_1_results_open_whole():
    saved = eo.load_study(SAMPLE)
    newer = ["rmse_by_batch", *SINCE_VERSION_3]
    xarray.testing.assert_allclose(saved, small_study.run(300).drop_vars(newer), rtol=1e-4)
    assert (saved.attrs["seeds"], saved.attrs["problem"]) == (300, "rosenbrock")


def test_a_version_1_checkpoint_is_extended_and_not_recomputed(checkpoint):
    header, arrays = _storage.load(checkpoint, "jaxenopt study checkpoint", 1)
    arrays["sum_error"] += 1000
    _storage.save(checkpoint, header["format"], 1, header, arrays)
    extended, fresh = small_study.run(checkpoint=checkpoint), small_study.run()
    xarray.testing.assert_allclose(extended["rmse"], fresh["rmse"], rtol=1e-4)
    xarray.testing.assert_allclose(extended["bias"], fresh["bias"] + 1, atol=1e-3)


def changed_problem(**changes):
    return {"problem": dataclasses.replace(small_study.problem, **changes)}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"key": 1}, "key was"),
        ({"regs": [0.1]}, r"regs was \[0.1, 1.0\] and is now \[0.1\]"),
        ({"seeds": 299}, "already holds 300 seeds"),
        (changed_problem(loss=lambda x, u: (x + u).sum()), "the loss changed"),
        (changed_problem(uncertain=eo.Gaussian(np.zeros(3), std=0.26)), "the uncertainty changed"),
        (changed_problem(truth=np.ones(3)), "the truth changed"),
        ({"estimators": {"stosag": eo.paired, "fragile": "fragile"}}, "estimator stosag changed"),
    ],
)
def test_a_changed_setting_is_named_and_nothing_is_overwritten(checkpoint, changes, message):
    with pytest.raises(ValueError, match=message):
        small_study.run(checkpoint=checkpoint, **changes)
    assert checkpoint.read_bytes() == (SAMPLE / "checkpoint.npz").read_bytes()


@pytest.mark.parametrize(
    "damage", [lambda b: b"", lambda b: b[:-100], lambda b: b[:500] + b"?" + b[501:]]
)
def test_a_damaged_checkpoint_is_left_alone(checkpoint, damage):
    checkpoint.write_bytes(damaged := damage(checkpoint.read_bytes()))
    with pytest.raises(ValueError, match="damaged"):
        small_study.run(checkpoint=checkpoint)
    assert checkpoint.read_bytes() == damaged


def test_newer_formats_ask_for_an_upgrade(checkpoint, tmp_path):
    _storage.save(checkpoint, "jaxenopt study checkpoint", 5, {}, {})
    with pytest.raises(ValueError, match="Upgrade"):
        small_study.run(checkpoint=checkpoint)
    eo.save_study(eo.load_study(SAMPLE).assign_attrs(format_version=5), tmp_path)
    with pytest.raises(ValueError, match="Upgrade"):
        eo.load_study(tmp_path)
    with pytest.raises(FileExistsError, match="another study"):
        eo.save_study(eo.load_study(SAMPLE), tmp_path)


def test_a_failed_write_keeps_the_old_file(checkpoint):
    with pytest.raises(OSError, match="intact"), file_size_limit(100):
        _storage.save(checkpoint, "x", 1, {}, {"a": np.zeros(9999)})
    assert checkpoint.read_bytes() == (SAMPLE / "checkpoint.npz").read_bytes()
    assert list(checkpoint.parent.iterdir()) == [checkpoint]


def test_the_best_reg_is_picked_after_averaging_over_the_controls():
    errors = eo.load_study(SAMPLE)
    best = eo.best_reg(errors)
    for score in ("rmse", "bias"):
        means = np.abs(errors[score].values).mean(-1)
        np.testing.assert_allclose(best[score], means.min(-1))
        np.testing.assert_array_equal(best[f"{score}_reg"], errors["reg"].values[means.argmin(-1)])


@pytest.mark.parametrize(
    ("folder", "newer"),
    [
        ("study_v2", SINCE_VERSION_3),
        ("study_v3", [*SINCE_VERSION_4, "within_se"]),
        ("study_v4", []),
    ],
)
def test_later_files_open_whole_and_extend(folder, newer, tmp_path):
    """They are from jaxenopt study rosenbrock:3 --seeds 100 --spreads 1 2, with these options."""
    options = {"sizes": [4], "regs": [0.1], "spreads": [1, 2]}
    path = shutil.copy(DATA / folder / "checkpoint.npz", tmp_path)
    for found, seeds in (
        (eo.load_study(DATA / folder), 100),
        (small_study.run(150, checkpoint=path, **options), 150),
    ):
        expected = small_study.run(seeds, **options).drop_vars(newer)
        xarray.testing.assert_allclose(
            found.drop_vars(newer, errors="ignore"), expected, 1e-4, 1e-4
        )
    with pytest.raises(ValueError, match="spreads was"):
        small_study.run(checkpoint=path, **options | {"spreads": [1, 3]})


def test_compare_needs_half_of_the_seeds_to_be_newer_than_version_1(checkpoint):
    for old in (SAMPLE, small_study.run(599, checkpoint=checkpoint)):
        with pytest.raises(ValueError, match="version 1 is too old"):
            eo.compare(old, "stosag", "fragile")
    found, fresh = (
        eo.compare(small_study.run(3000, checkpoint=path), "stosag", "fragile")
        for path in (checkpoint, None)
    )
    np.testing.assert_allclose(found["difference"], fresh["difference"], rtol=1e-4)
    np.testing.assert_allclose(found["difference_se"], fresh["difference_se"], rtol=0.2)


def test_a_second_study_on_one_checkpoint_is_refused(checkpoint, tmp_path):
    (link := tmp_path / "link.npz").symlink_to(checkpoint)
    refusals = []

    class Intruding(ThreadPoolExecutor):
        def submit(self, *arguments):
            for path in (checkpoint, link)[len(refusals) :]:
                with pytest.raises(OSError, match="in use by another") as refusal:
                    small_study.run(checkpoint=path, overwrite=True)
                refusals.append(refusal)
            return super().submit(*arguments)

    with Intruding(1) as pool:
        first = small_study.run(checkpoint=checkpoint, executor=pool)
    assert len(refusals) == 2
    xarray.testing.assert_identical(small_study.run(checkpoint=link), first)
    assert set(tmp_path.iterdir()) == {checkpoint, link}


WRITERS = {
    "results": lambda errors, folder: eo.save_study(errors, folder, overwrite=True),
    "figures": draw_study,
    "checkpoint": lambda _, folder: small_study.run(checkpoint=folder / "checkpoint.npz"),
}


@pytest.mark.parametrize(
    ("writer", "size"), [("results", 4096), ("figures", 40_000), ("checkpoint", 4096)]
)
def test_a_full_disk_is_an_os_error_that_leaves_everything_as_it_was(writer, size, checkpoint):
    folder, errors = checkpoint.parent, small_study.run()
    header = (DATA / "errors.csv").read_text()[:99]  # With the line before, it marks them as ours.
    for name in ("study.nc", "errors.csv", "rmse.pdf", "rmse.png"):
        (folder / name).write_text(f"Drawn by jaxenopt_version 0\n{header}")
    before = {path: path.read_bytes() for path in folder.iterdir()}
    with pytest.raises(OSError, match=r"Cannot write .*intact"), file_size_limit(size):
        WRITERS[writer](errors, folder)
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_modes_and_links_survive(checkpoint, tmp_path):
    (folder := tmp_path / "links").mkdir()
    names = ["checkpoint.npz", "study.nc", "errors.csv", "rmse.png"]
    for name in names:
        (tmp_path / name).touch()
        (tmp_path / name).chmod(0o640)
        (folder / name).symlink_to(tmp_path / name)
    sizes = [os.path.getsize(tmp_path / name) for name in names]
    for write in WRITERS.values():
        write(eo.load_study(SAMPLE), folder)
    for name, size in zip(names, sizes, strict=True):
        status = (tmp_path / name).stat()
        assert (folder / name).is_symlink() and status.st_mode & 0o777 == 0o640
        assert status.st_size > size


@pytest.mark.parametrize("name", ["=1+1", "+1", "-1", "@SUM(A1)", "\t=1", " =1", "a\r=1", 'a",=1'])
def test_no_name_becomes_a_formula(name, tmp_path):
    errors = eo.load_study(SAMPLE).assign_coords(objective=[name], estimator=[name, "fragile"])
    eo.save_study(errors, tmp_path)
    with (tmp_path / "errors.csv").open(newline="") as file:
        rows = list(csv.reader(file))
    assert [len(row) for row in rows] == [8] * 9
    assert not any(cell.strip().startswith(tuple("=+-@")) for row in rows for cell in row)
    assert eo.load_study(tmp_path)["objective"] == name


def test_an_edit_that_no_value_shows_is_refused_but_another_jax_resumes(tmp_path, monkeypatch):
    def run(penalty):
        known = small_study.problem
        problem = dataclasses.replace(
            known,
            loss=lambda x, u: known.loss(x, u) + jnp.where(x[0] > 9, penalty, 0) * u[0],
            truth=known.truth.copy(),
        )
        return small_study.run(20, problem=problem, checkpoint=tmp_path / "file")

    xarray.testing.assert_identical(run(1.0), run(1.0))
    for edit in (1.0001, np.ones(()) * 100):
        with pytest.raises(ValueError, match="the loss changed"):
            run(edit)
    monkeypatch.setattr(jax, "__version__", "9.9")
    assert run(jnp.sin(np.pi / 2)).attrs["seeds"] == 20


@pytest.mark.parametrize("length", [15, 10**6])
def test_an_outage_is_not_kept_as_failed_seeds(length, tmp_path):
    def simulate(x, u):
        if 100 <= next(calls) < 100 + length:
            raise RuntimeError("No licence")
        return (u[0] - x) ** 2

    def run():
        controls = eo.Gaussian([0.0], std=0.1)
        problem = eo.Problem(
            eo.Simulator(simulate), uncertain=[1.0, 2.0], controls=controls, truth=[-3]
        )
        options = {"estimators": "stosag", "sizes": 4, "regs": 0, "seeds": 12}
        return eo.study(problem, checkpoint=tmp_path / "file", **options)

    calls = itertools.count()
    if length > 100:
        with pytest.raises(eo.EvaluationError, match=r"out of service.*No licence"):
            run()
        calls = itertools.count(10**7)
        found = run()
    else:
        with pytest.warns(RuntimeWarning, match="simulations failed"):
            found = run()
    (tmp_path / "file").unlink()
    xarray.testing.assert_allclose(found, run())


def test_overwrite_replaces_only_a_checkpoint(tmp_path):
    (path := tmp_path / "notes.txt").write_text("Mine")
    with pytest.raises(FileExistsError):
        small_study.run(checkpoint=path, overwrite=True)
    assert path.read_text() == "Mine"
