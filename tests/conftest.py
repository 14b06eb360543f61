import jax
import pytest


@pytest.fixture(autouse=True)
def _float64():
    jax.config.update("jax_enable_x64", True)
    yield
    jax.config.update("jax_enable_x64", False)


@pytest.fixture(autouse=True, scope="module")
def _forget_programs():
    """Thousands of compiled programs would take gigabytes."""
    yield
    jax.clear_caches()


@pytest.fixture(params=["enopt", "surrogate"])
def method(request):
    """The options that choose each method in turn."""
    return {"method": request.param}
