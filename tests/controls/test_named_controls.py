"""Controls that are pytrees, or that have pandas labels."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, ensemble, smooth_loss
from numpy.testing import assert_allclose

import jaxenopt as eo

COV = np.array([[2.0, 0.5, 0], [0.5, 1, 0.2], [0, 0.2, 3]])


def split(flat):
    return {"a": flat[..., 0], "b": (flat[..., None, 1:],)}


def joined(tree):
    return jnp.concatenate([tree["a"][..., None], tree["b"][0][..., 0, :]], -1)


def tree_loss(x, u):
    return smooth_loss(x, joined(u))


@pytest.mark.parametrize("estimator", [eo.stosag, eo.average_gradient, eo.hybrid], ids=repr)
def test_a_pytree_gets_the_gradient_of_its_vector(estimator):
    (xs, us), mean = ensemble(estimator), np.array([0.4, 0.5, 0.6])
    expected = estimator(smooth_loss, xs, us, mean=mean, precondition="once", cov=COV)
    call = functools.partial(estimator, tree_loss, precondition="once", cov=COV)
    assert_allclose(joined(jax.jit(call)(xs, split(us), mean=split(mean))), expected)


def test_simulators_own_functions_and_standard_errors_take_pytrees():
    xs, us = ensemble(eo.stosag)
    simulator = eo.Simulator(lambda x, u: x[0] + u["a"] + u["b"][0][0] @ [2, 3])

    def own(loss, xs, us):
        return eo.stosag(loss, xs, us)

    for estimator in (eo.stosag, own):
        result = eo.estimate(estimator, simulator, xs, split(us))
        assert_allclose(joined(result.gradient), [1, 2, 3])
        assert result.evaluations == 12

    @eo.define_estimator(lambda e: (eo.Pairs(e.controls),))
    def with_error(e, pairs, values):
        return eo.Combined(e.regress(values[0], pairs[0].controls), e.mean[None])

    error = eo.estimate(with_error, tree_loss, xs, split(us)).standard_error
    assert_allclose(joined(error), us.mean(0))


def test_a_gaussian_of_a_pytree_draws_that_of_its_vector():
    mean = np.array([1.0, 2, 3])
    for spread, flat in (
        ({"std": {"a": 0.1, "b": 2}}, {"std": [0.1, 2, 2]}),
        ({"cov": split(np.array([1.0, 4, 9]))}, {"std": [1, 2, 3]}),
        ({"cov": COV}, {"cov": COV}),
    ):
        found, expected = eo.Gaussian(split(mean), **spread), eo.Gaussian(mean, **flat)
        assert_allclose(joined(found.sample(0, (4, 2))), expected.sample(0, (4, 2)))
        assert_allclose(joined(found.std), expected.std)
    slopes = jax.jit(jax.grad(lambda g: g.sample(0, 4)["a"].sum()))(found)
    assert_allclose(joined(slopes.mean), [4, 0, 0])


def test_lists_and_tuples_that_spell_an_array_are_one():
    assert eo.Gaussian((0.0, 1.0), std=1).sample(0, 3).shape == (3, 2)
    members = tuple(np.eye(3)[:, :2])
    assert_allclose(eo.ensemble_gradient(lambda u: u[0] + 2 * u[1], members), [1, 2])
    pair = eo.Gaussian((np.zeros(2), np.zeros(2)), std=1).sample(0, 6)
    found = eo.ensemble_gradient(lambda u: u[0][1] + 2 * u[1][0], pair)
    assert_allclose(found, [[0, 1], [2, 0]], atol=1e-12)


def test_a_study_of_pytrees_is_that_of_their_vectors():
    flat = eo.problems.rosenbrock(3)
    problem = eo.Problem(
        lambda x, u: flat.loss(joined(x), joined(u)),
        uncertain=eo.Gaussian(split(flat.uncertain.mean), std=0.25),
        controls=eo.Gaussian(split(flat.controls.mean), std=0.1),
        truth=split(flat.truth),
    )
    options = {"estimators": "stosag", "sizes": 4, "regs": 0.1, "seeds": 9}
    errors = eo.study(problem, **options)
    assert list(errors["control_name"]) == ["a", "b.0[0,0]", "b.0[0,1]"]
    each = joined(eo.estimates(eo.seed_keys(0, 9), problem, "stosag", size=4, reg=0.1))
    assert_allclose(errors["bias"].squeeze(), each.mean(0) - flat.truth)
    assert_allclose(errors["rmse"], eo.study(flat, **options)["rmse"])


def test_mistakes_in_pytrees():
    xs, us = ensemble(eo.stosag)
    with pytest.raises(TypeError, match=r"mean\['act'\] is a function.*partition"):
        eo.Gaussian({"w": np.ones(2), "act": lambda z: z}, std=1)
    with pytest.raises(TypeError, match=r"us\['name'\] is a str.*partition"):
        eo.stosag(tree_loss, xs, {"w": us, "name": "relu"})
    with pytest.raises(ValueError, match="same axis of N members"):
        eo.stosag(tree_loss, xs, {"a": us, "b": us[:3]})
    with pytest.raises(ValueError, match="mean must match the controls"):
        eo.stosag(tree_loss, xs, split(us), mean={"a": 0, "c": 0})


def test_the_manuals_equinox_model(capsys):
    pytest.importorskip("equinox")
    page = (ROOT / "docs" / "guides" / "estimators.md").read_text(encoding="utf-8")
    (code,) = re.findall(r"```py\n(import equinox.*?)```", page, re.DOTALL)
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        exec(code, names := {})
        exact = jax.grad(lambda p: jax.vmap(names["loss"], (0, None))(names["xs"], p).mean())
        found, expected = (
            np.concatenate(list(map(np.ravel, jax.tree.leaves(tree))))
            for tree in (names["gradient"], exact(names["parameters"]))
        )
    assert np.linalg.norm(found - expected) < 0.3 * np.linalg.norm(expected)
    assert capsys.readouterr().out == "(4, 2)\n"


NAMES, SHUFFLE = ["p", "q", "r"], [2, 0, 1]
MEAN, TABLE = pd.Series([0.4, 0.5, 0.6], NAMES), pd.DataFrame(COV, NAMES, NAMES)


def test_a_gaussian_matches_labels():
    assert_allclose(eo.Gaussian(MEAN, std=MEAN.iloc[SHUFFLE]).std, MEAN)
    assert_allclose(eo.Gaussian(MEAN, cov=TABLE.iloc[SHUFFLE, ::-1]).cov, COV, atol=1e-12)
    assert_allclose(eo.Gaussian(0.0, cov=TABLE.iloc[:, SHUFFLE]).cov, COV, atol=1e-12)
    assert eo.Gaussian(dict(MEAN), std=MEAN.iloc[SHUFFLE]).std == dict(MEAN)
    assert_allclose(eo.Gaussian(MEAN, std=dict(MEAN.iloc[SHUFFLE])).std, MEAN)
    with pytest.raises(ValueError, match="std is labelled"):
        eo.Gaussian(MEAN, std=MEAN.rename({"p": "z"}))


def test_cross_covariance_matches_labels():
    rng, rows = np.random.default_rng(0), list("abcde")
    us, values = (pd.DataFrame(rng.normal(size=(5, 3)), rows, NAMES) for _ in range(2))
    shuffled = MEAN.iloc[SHUFFLE]
    found = eo.cross_covariance(values[::-1], us, mean=shuffled, baseline=2 * shuffled)
    assert_allclose(found, (values - 2 * MEAN).T @ (us - MEAN) / 5)
    assert_allclose(eo.cross_covariance(values["p"][::-1], us), us.apply(values["p"].cov))


def test_estimators_match_labels():
    (xs, us), rows = ensemble(eo.stosag), list("abcdef")
    levels, known = pd.Series(xs[:, 0], rows), pd.Series(xs[:, 1], rows)
    table, twice = pd.DataFrame(us, rows, NAMES), {"precondition": "twice"}

    def loss(x, u):
        return jnp.sin(x + u).sum()

    expected = eo.stosag(loss, xs[:, 0], us, mean=MEAN.values, cov=COV, **twice)
    for cov in (TABLE.iloc[SHUFFLE, ::-1], eo.Gaussian(MEAN.iloc[SHUFFLE], cov=TABLE)):
        found = eo.stosag(loss, levels, table[::-1], mean=MEAN.iloc[SHUFFLE], cov=cov, **twice)
        assert_allclose(found, expected)
    found = eo.stosag(loss, levels, us, baseline=known[::-1])
    assert_allclose(found, eo.stosag(loss, xs[:, 0], us, baseline=xs[:, 1]))
    run = functools.partial(eo.kernel_stosag, loss, levels, us, mean_model=False)
    assert_allclose(run(features=table[::-1]), run(features=us))
    with pytest.raises(ValueError, match="baseline is labelled"):
        eo.stosag(loss, levels, us, baseline=known.rename({"a": "z"}))
    with pytest.raises(TypeError, match="labels of features="):
        eo.study(estimators=functools.partial(eo.kernel_stosag, features=table))


def test_a_loss_reads_labelled_controls_and_realisations_by_name():
    def loss(x, u):
        return x["speed"] * u["r"] + 2 * u["p"]

    xs = pd.DataFrame({"veer": np.arange(6.0), "speed": 3.0})
    us = pd.DataFrame(ensemble(eo.stosag)[1], columns=NAMES)
    for function in (loss, eo.Simulator(loss)):
        assert_allclose(eo.stosag(function, xs, us), [2, 0, 3], atol=1e-12)
    truth = pd.Series({"r": 3, "q": 0, "p": 2})
    problem = eo.Problem(loss, uncertain=xs, controls=eo.Gaussian(MEAN, std=1), truth=truth)
    errors = eo.study(problem, estimators="average_gradient", sizes=6, regs=0.1, seeds=2)
    assert errors["rmse"].max() == 0 and list(errors["control_name"]) == NAMES
    nested = eo.Gaussian({"rates": MEAN}, std={"rates": MEAN.iloc[SHUFFLE]})
    assert_allclose(nested.std["rates"], MEAN)
