"""Rounding, of the members or of their values, is never taken for signal."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from awkward_ensembles import batched_paired
from numpy.testing import assert_allclose

import jaxenopt as eo

RANDOM = np.random.default_rng(0)
XS, US = RANDOM.normal(size=(6, 2)), np.float32(RANDOM.normal(size=(6, 3)) / 10)
PLANE = RANDOM.normal(size=(6, 2)) @ RANDOM.normal(size=(2, 3)) / 10  # Members of rank two.
PLANE -= PLANE.mean(0)


@pytest.mark.parametrize(("mean", "dtype"), [(0, "f4"), (100, "f4"), (1e10, "f8"), (0, "f2")])
def test_members_keep_the_rank_that_they_had_before_rounding(mean, dtype):
    values, us = XS[:, 0], (mean + PLANE).astype(dtype)
    expected = values @ np.linalg.pinv(PLANE.T, 1e-9)
    if dtype == "f2":
        found = [eo.paired(lambda x, u: x, values, us)]
    else:
        batched, alone = batched_paired()
        many = batched(np.stack([values] * 8), np.float64([us] * 8), 0.0)
        assert many[1][0] == eo.Status.RANK_DEFICIENT.value
        found = [alone(values, np.float64(us), 0.0)[0], many[0][0]]
    assert_allclose(found, [expected] * len(found), rtol=0.01)


def test_so_do_those_of_a_hessian_and_of_blurred():
    def hessian(mean):
        simulator = eo.Simulator(lambda u: np.cos(3 * (u - mean)).sum())
        return eo.ensemble_hessian(simulator, None, mean + PLANE)

    assert_allclose(hessian(1e10), hessian(0), rtol=0.01)
    smooth = eo.blurred(
        eo.Simulator(lambda u: np.cos(u - 2**30).sum()), size=4, sampling="mirrored"
    )
    assert_allclose(jax.grad(smooth, 1)(0, np.full(3, 2.0**30)), 0, atol=1e-5)


@pytest.mark.parametrize(
    ("loss", "status"),
    [
        (lambda x, u: 2e8 + x[0] + u[0], eo.Status.NO_SPREAD),
        (lambda x, u: x[0] + 1e-9 * u[0], eo.Status.NO_SPREAD),
        (lambda x, u: 2e8 + x[0] + jnp.maximum(u[0], 5), eo.Status.OK),
        (eo.Simulator(lambda x, u: np.float32(2e8 + u[0])), eo.Status.NO_SPREAD),
        (eo.Simulator(lambda x, u: 7.0), eo.Status.OK),
    ],
)
def test_swallowed_differences_are_told_from_a_flat_loss(loss, status):
    found = eo.estimate(eo.stosag, loss, np.float32(XS), US)
    assert found.status == status and not found.gradient.any()


def test_a_bare_call_raises_where_they_are_swallowed():
    simulator = eo.Simulator(lambda *pair: 1e18 + pair[-1][0])
    for call in (
        lambda: eo.stosag(simulator, XS, PLANE),
        lambda: eo.ensemble_hessian(simulator, None, PLANE),
        lambda: jax.grad(eo.blurred(simulator, size=4, sampling="mirrored"), 1)(0, np.zeros(3)),
    ):
        with pytest.raises(eo.EvaluationError, match="Rounding swallows"):
            call()


def test_a_simulators_values_are_differenced_in_float64_with_x64_off():
    def loss(x, u):
        assert u.dtype == np.float32
        return 2e8 * x[0] + np.float64(u) @ [1, 2, 3]

    jax.config.update("jax_enable_x64", False)
    one = functools.partial(eo.stosag, eo.Simulator(loss), XS)
    smooth = eo.blurred(eo.Simulator(functools.partial(loss, XS[0])), size=12)
    both = jax.jit(lambda us: (jax.vmap(one)(us)[0], jax.grad(smooth, 1)(0, us[0, 0])))
    for found in both(np.stack([US] * 2)):
        assert found.dtype == np.float32
        assert_allclose(found, [1, 2, 3], rtol=1e-4)


def test_a_pair_whose_value_is_not_finite_has_no_slope():
    found = eo.estimate(eo.average_gradient, lambda x, u: jnp.log(x * u[0]), [1, -1.0], [[2], [4]])
    assert found.gradient == 0.5 and found.failures == 1
