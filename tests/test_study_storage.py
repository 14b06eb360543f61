"""Checkpoints and saved results."""

import dataclasses
import shutil

import numpy as np
import pytest
import small_study
import xarray
from helpers import DATA

import jaxenopt as eo
from jaxenopt import _storage

SAMPLE = DATA / "study_v1"  # jaxenopt study rosenbrock:3 --seeds 300, with small_study.FLAGS.


@pytest.fixture
def checkpoint(tmp_path):
    return shutil.copyfile(SAMPLE / "checkpoint.npz", tmp_path / "checkpoint.npz")


def test_version_1_results_open_whole():
    saved = eo.load_study(SAMPLE)
    xarray.testing.assert_allclose(saved, small_study.run(300), rtol=1e-4)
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
    _storage.save(checkpoint, "jaxenopt study checkpoint", 2, {}, {})
    with pytest.raises(ValueError, match="Upgrade"):
        small_study.run(checkpoint=checkpoint)
    eo.save_study(eo.load_study(SAMPLE).assign_attrs(format_version=2), tmp_path)
    with pytest.raises(ValueError, match="Upgrade"):
        eo.load_study(tmp_path)
    with pytest.raises(FileExistsError, match="another study"):
        eo.save_study(eo.load_study(SAMPLE), tmp_path)


def test_a_failed_write_keeps_the_old_file(checkpoint):
    with pytest.raises(RuntimeError), _storage.replacing(checkpoint) as temporary:
        temporary.write_text("half")
        raise RuntimeError
    assert checkpoint.read_bytes() == (SAMPLE / "checkpoint.npz").read_bytes()
    assert list(checkpoint.parent.iterdir()) == [checkpoint]


def test_the_best_reg_is_picked_after_averaging_over_the_controls():
    errors = eo.load_study(SAMPLE)
    best = eo.best_reg(errors)
    for score in ("rmse", "bias"):
        means = np.abs(errors[score].values).mean(-1)
        np.testing.assert_allclose(best[score], means.min(-1))
        np.testing.assert_array_equal(best[f"{score}_reg"], errors["reg"].values[means.argmin(-1)])
