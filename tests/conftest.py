import jax
import pytest

from jaxenopt import _cpu
from jaxenopt.studies import layout, truth

_UNOPTIMISED = "jax_disable_most_optimizations"


@pytest.fixture(autouse=True)
def _float64():
    jax.config.update("jax_enable_x64", True)
    yield
    jax.config.update("jax_enable_x64", False)


@pytest.fixture(autouse=True)
def _quick_programs(request, monkeypatch):
    """A study of few seeds compiles unoptimised, unless its test is about the tuned programs."""
    tuned, before = request.node.get_closest_marker("tuned"), jax.config.values[_UNOPTIMISED]
    if not tuned:
        monkeypatch.setattr(layout, "_TRIAL_SEEDS", 1)
    else:  # JAX's default, which the tests' XLA_FLAGS turn off.
        monkeypatch.setitem(_cpu.OPTIONS, "xla_cpu_use_fusion_emitters", True)
    jax.config.update(_UNOPTIMISED, before and not tuned)
    yield
    jax.config.update(_UNOPTIMISED, before)


@pytest.fixture(autouse=True, scope="module")
def _forget_programs():
    """Thousands of compiled programs would take gigabytes."""
    yield
    jax.clear_caches()


@pytest.fixture
def _any_truth(monkeypatch):
    """A truth of zero is not refused, so that a study's errors are the estimates themselves."""
    monkeypatch.setattr(truth.TruthFinder, "check", lambda *_: None)


@pytest.fixture(params=["enopt", "surrogate"])
def method(request):
    """The options that choose each method in turn."""
    return {"method": request.param}
