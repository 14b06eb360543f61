"""Mistakes are named, tables are matched by label, and what is too large is refused."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest
from helpers import ensemble, smooth_loss
from numpy.testing import assert_allclose

import jaxenopt as eo

XS, US = ensemble(eo.stosag)


def own(pairs=lambda e: (eo.Pairs(e.controls),), combine=lambda e, p, v: None):
    return eo.define_estimator(pairs)(combine)(smooth_loss, XS, US)


def blurred(f, **options):
    return functools.partial(eo.blurred(f, size=6, **options), 0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: eo.stosag(XS, US, smooth_loss), "The order is"),
        (lambda: eo.estimate(smooth_loss, eo.stosag, XS, US), "The order is"),
        (lambda: eo.estimate(smooth_loss, XS, US), "The order is"),
        (lambda: eo.stosag(smooth_loss, XS, eo.Gaussian(US[0], std=1)), r"\.sample"),
        (lambda: eo.stosag(lambda u: 0, XS, US), r"called as loss\(x, u\)"),
        (lambda: eo.ensemble_hessian(smooth_loss, None, {"a": US}), r"called as loss\(u\)"),
        (lambda: eo.stosag(lambda x, u: None, XS, US), "one array"),
        (lambda: eo.stosag(lambda x, u: (u[0], {"u": u}), XS, US), "no auxiliary"),
        (lambda: eo.estimate(lambda loss, us: 0, smooth_loss, XS, US), r"estimator\(loss, xs, us"),
        (lambda: eo.estimate(lambda *_: None, smooth_loss, XS, US), "one array"),
        (lambda: eo.define_estimator(lambda e, p, v: 0)(smooth_loss, XS, US), "two halves"),
        (lambda: own(lambda: 0), r"called as pairs\(e\)"),
        (lambda: own(lambda e: eo.Pairs(e.controls)), "tuple of eo.Pairs"),
        (lambda: own(lambda e: (eo.Pairs(e.controls.T),)), "in columns"),
        (lambda: own(lambda e: (eo.Pairs(e.controls, meet="each"),)), "Unknown meet"),
        (lambda: own(), "one array"),
        (lambda: own(combine=lambda e, v: 0), r"called as combine\(e, pairs, values"),
        (lambda: own(combine=lambda e, p, v: e.mean), r"\(1, 3\), but gave \(3,\)"),
        (lambda: own(combine=lambda e, p, v: e.regress(e.controls, v[0])), "regress needs"),
        (lambda: blurred(lambda u: (u.sum(), {"u": u}))(US[0]), "f must return one array"),
        (lambda: blurred(smooth_loss)(US[0]), r"called as f\(u, \*args"),
        (lambda: blurred(jnp.sum, std=np.eye(3))(US[0]), "std must match"),
        (lambda: blurred(jnp.sum)(np.nan), "u holds NaN"),
        (lambda: eo.blurred(jnp.sum)(US[0], jax.random.key(0)), "key must be"),
    ],
)
def test_a_mistake_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


@pytest.mark.parametrize(
    ("estimator", "m", "n", "d"),
    [
        (eo.ensemble_hessian, 2, 2, 10**4),
        (eo.ensemble_hessian, 2, 10**4, 200),
        (eo.kernel_stosag, 10**4, 10**4, 200),
        (functools.partial(eo.estimate, eo.plain), 10**4, 10**4, 10),
    ],
)
def test_quadratic_memory_is_refused_before_any_evaluation(estimator, m, n, d):
    with pytest.raises(ValueError, match="The limit is 2 GiB"):
        estimator(lambda x, u: pytest.fail("Evaluated."), np.zeros((m, 20)), np.zeros((n, d)))


def test_members_that_repeat_the_realisations_labels_are_paired_by_them():
    xs, us = pandas.Series([1.0, 2, 3], list("abc")), pandas.DataFrame(US, list("ccbaab"))
    met = []
    eo.paired(eo.Simulator(lambda x, u: met.append((x, u[0])) or u[0]), xs, us)
    assert sorted(met) == sorted(zip(xs[us.index], us[0], strict=True))
    with pytest.raises(ValueError, match="only partly"):
        eo.paired(smooth_loss, xs, us.set_axis(list("abcabz")))


def test_a_baseline_is_matched_with_the_members_and_the_outputs():
    us = pandas.DataFrame(US, list("abcdef"), list("pqr"))
    baseline = pandas.DataFrame({"z": XS[:, 1] + 1, "y": XS[:, 0]}, us.index)[::-1]
    simulator = eo.Simulator(lambda x, u: {"y": x[0] + u["p"], "z": x[1] + u["r"]})
    found = eo.stosag(simulator, XS, us, baseline=baseline, mean={"r": 1, "q": 0, "p": 0})
    assert_allclose(found, [[1, 0, 0], [0, 0, 1]], atol=1e-12)


def test_a_mask_and_the_parts_of_a_mean_model_are_matched():
    xs = {"rock": pandas.DataFrame({"a": [1.0, 2], "b": [3.0, 4]}, list("mn"))}
    mask = pandas.DataFrame([[1, 1, 0], [1, 1, 1]], list("nm"))
    met = []
    simulator = eo.Simulator(lambda x, u: met.append(x["rock"][0]) or u[0])
    eo.generalized_stosag(simulator, xs, US.reshape(2, 3, 3), mask=mask)
    eo.fragile(simulator, xs, US, x_mean={"rock": pandas.Series({"b": 9.0, "a": 5.0})})
    assert sorted(met) == [1] * 3 + [2] * 2 + [5] * 6
