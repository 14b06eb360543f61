import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxenopt as eo
from jaxenopt.sampling.philox import portable_philox
from jaxenopt.sampling.schemes import SCHEMES

MEAN = np.array([1.0, -2.0, 3.0])
COV = np.array([[2.0, 0.5, 0], [0.5, 1, 0.2], [0, 0.2, 0.3]])
STANDARD = eo.Gaussian(np.zeros(3), std=1)
keys = st.integers(0, 2**32 - 1)


def test_draws_are_normal_and_independent():
    draws = np.asarray(STANDARD.sample(0, 400_000, center=False))
    assert stats.kstest(draws.ravel(), "norm").pvalue > 0.01
    assert_allclose([(draws**p).mean() for p in (2, 4, 6)], [1, 3, 15], rtol=0.02)
    assert 45 < (np.abs(draws) > 4).sum() < 110  # 76 are expected.
    # The four draws that share three random words lie a quarter of the ensemble apart.
    sharing = draws[:, 0].reshape(4, -1)
    assert_allclose(np.corrcoef([*sharing, *sharing**2]), np.eye(8), atol=0.015)


@pytest.mark.parametrize("sampling", SCHEMES)
def test_every_scheme_is_centred_and_has_the_covariance(sampling):
    us = np.asarray(eo.Gaussian(MEAN, cov=COV).sample(0, 2**15, sampling=sampling))
    assert_allclose(us.mean(0), MEAN, atol=1e-12)
    assert_allclose(np.cov(us.T), COV, atol=0.05)


def test_all_spellings_of_a_covariance_agree():
    expected = eo.Gaussian(MEAN, std=0.5).sample(0, 5)
    for spread in ({"std": [0.5] * 3}, {"cov": 0.25}, {"cov": [0.25] * 3}, {"cov": np.eye(3) / 4}):
        assert_allclose(eo.Gaussian(MEAN, **spread).sample(jax.random.PRNGKey(0), 5), expected)


def test_groups_are_centred_across_realisations():
    us = eo.Gaussian(MEAN, std=1).sample(0, (6, 2))
    assert_allclose(us.mean(0), [MEAN, MEAN])
    assert np.abs(us[:, 0] - us[:, 1]).min() > 0


@given(keys)
def test_whitened_and_mirrored_are_exact(key):
    controls = eo.Gaussian(MEAN, cov=COV)
    assert_allclose(np.cov(controls.sample(key, 4, sampling="whitened").T), COV, atol=1e-12)
    us = np.asarray(controls.sample(key, 6, sampling="mirrored", center=False))
    assert_allclose((us[:3] + us[3:]) / 2, [MEAN] * 3)


@given(keys, st.sampled_from(["latin_hypercube", "sobol"]))
def test_eight_points_fill_eight_strata(key, sampling):
    fractions = stats.norm.cdf(STANDARD.sample(key, 8, center=False, sampling=sampling))
    assert_array_equal(np.sort(np.floor(8 * fractions), 0).T, [np.arange(8)] * 3)


def test_a_covariance_that_is_singular_in_floating_point():
    index = np.arange(100)
    cov = np.exp(-(((index[:, None] - index) / 10) ** 2))
    for sample in (lambda f: f, jax.jit):
        us = sample(lambda c: eo.Gaussian(np.zeros(100), cov=c).sample(0, 200, sampling="whitened"))
        assert_allclose(np.cov(us(cov).T), cov, atol=1e-10)


FACTOR = np.random.default_rng(0).normal(size=(5, 2)) * 0.3
SINGULAR = FACTOR @ FACTOR.T
root_of = {"concrete": lambda cov: eo.Gaussian(np.zeros(5), cov=cov).root}
root_of["traced"] = jax.jit(root_of["concrete"])


def to_digits(matrix, digits):
    return np.array([[float(f"{entry:.{digits}g}") for entry in row] for row in matrix])


@pytest.mark.parametrize("root", root_of.values(), ids=root_of)
def test_a_root_has_the_rank_that_the_entries_resolve(root):
    six, narrow, eye = to_digits(SINGULAR, 6), np.float32(SINGULAR), np.eye(5)
    rounded = six, np.float32(six), to_digits(SINGULAR, 9), SINGULAR.round(6), narrow.astype(float)
    real = SINGULAR + 1e-13 * eye, np.float32(SINGULAR + 1e-5 * eye), six + 1e-4 * eye
    near_one = eye.copy()
    near_one[0, 1] = near_one[1, 0] = 0.999999
    for rank, covs in ((2, (SINGULAR, narrow, *rounded)), (5, (*real, near_one))):
        for cov in covs:
            found = np.asarray(root(cov))
            least = 1e-6 if cov.dtype == np.float32 else 1e-13
            assert np.linalg.matrix_rank(found.astype(float), least) == rank
            assert_allclose(found @ found.T, cov, atol=3e-6)


def test_a_singular_covariance_has_finite_derivatives():
    def variance(factor):
        return (eo.Gaussian(np.zeros(5), cov=factor @ factor.T).root ** 2).sum()

    assert_allclose(jax.jit(jax.grad(variance))(FACTOR), 2 * FACTOR)


def test_both_precisions_get_the_same_draws():
    narrow = eo.Gaussian(np.float32(MEAN), std=1).sample(0, 9)
    assert narrow.dtype == np.float32
    assert_allclose(narrow, eo.Gaussian(MEAN, std=1).sample(0, 9), atol=1e-5)


def test_samples_are_differentiable_in_the_covariance():
    def variance(scale):
        return (
            eo.Gaussian(MEAN, cov=scale * np.eye(3))
            .sample(0, 9, sampling="whitened")
            .var(0, ddof=1)
            .sum()
        )

    assert_allclose(jax.grad(variance)(2.0), 3)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: eo.Gaussian([0, 0], std=-1), "negative"),
        (lambda: eo.Gaussian([0, 0], std=[1, 2, 3]), r"shape \(3,\)"),
        (lambda: eo.Gaussian([0, 0], cov=[[1, 2], [2, 1]]), "positive semi-definite"),
        (lambda: eo.Gaussian([0, 0], cov=[[1, 0], [0.5, 1]]), "symmetric"),
        (lambda: eo.Gaussian(0, cov=np.broadcast_to(1.0, (10**5, 10**5))), "at most 20,000"),
        (lambda: eo.Gaussian(np.zeros(10**5), std=1).cov, "at most 20,000"),
        (lambda: eo.Gaussian([0, np.nan], std=1), "NaN"),
        (lambda: STANDARD.sample(0, 1), "at least 2"),
        (lambda: STANDARD.sample(0, 3, sampling="whitened"), "at least 4"),
        (lambda: STANDARD.sample(0, 3, sampling="halton"), "sobol"),
    ],
)
def test_mistakes(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize("wide", [False, True])
def test_the_portable_philox_gives_jaxs_words(wide):
    jax.config.update("jax_enable_x64", wide)

    def words(impl):
        key = jax.random.wrap_key_data(np.array([2**32 - 5, 123], np.uint32), impl=impl)
        return jax.random.bits(
            jax.random.split(jax.random.fold_in(key, 9))[1], (5, 3, 7), np.uint32
        )

    assert_array_equal(
        *(jax.jit(words, static_argnums=0)(i) for i in (portable_philox(), "philox4x32"))
    )


@pytest.mark.parametrize("n", [2, 4, 12, 20, 28, 36, 40, 52, 100])
def test_hadamard_designs_are_orthogonal(n):
    def signs(d):
        controls = eo.Gaussian(np.ones(d), std=0.5)
        return 2 * np.asarray(controls.sample(n, n, sampling="hadamard", center=d < n) - 1)

    tall, square = signs(n - 1), signs(n)
    assert set(np.abs(tall).ravel()) == set(np.abs(square).ravel()) == {1}
    assert_array_equal(tall.T @ tall, n * np.eye(n - 1))
    assert_array_equal(square @ square.T, n * np.eye(n))


@pytest.mark.parametrize("sampling", ["rademacher", "hadamard"])
@pytest.mark.parametrize(("n", "d"), [(3, 8), (4, 4), (5, 3)])
def test_signs_have_no_bias_at_any_size(sampling, n, d):
    controls = eo.Gaussian(np.zeros(d), std=1)
    draw = jax.vmap(lambda key: controls.sample(key, n, sampling=sampling, center=False))
    us = np.asarray(draw(eo.seed_keys(0, 4000)))
    assert set(us.ravel()) == {-1, 1}
    assert_allclose(us.mean(0), 0, atol=0.07)
    assert_allclose(np.einsum("sni,snj->nij", us, us) / 4000, [np.eye(d)] * n, atol=0.07)
    if (sampling, d) == ("hadamard", 8):  # Too few members to span the controls.
        assert_array_equal(us[0] @ us[0].T, 8 * np.eye(3))
    with pytest.raises(ValueError, match="averages over a Gaussian"):
        eo.blurred(abs, sampling=sampling)


def test_the_points_of_a_sobol_group_are_unrelated():
    problem = eo.Problem(lambda u: u[0], controls=STANDARD)
    drawn = problem.draw(0, 1024, grouped=True, group_size=3, sampling="sobol")[1]
    for us in (STANDARD.sample(0, (1024, 3), sampling="sobol"), drawn):
        assert_allclose(np.corrcoef(us.reshape(1024, 9).T), np.eye(9), atol=0.12)
    assert_allclose(drawn[:, 0], problem.draw(0, 1024, sampling="sobol")[1])
    assert_allclose(drawn[:, :2], problem.draw(0, 1024, grouped=True, sampling="sobol")[1])
