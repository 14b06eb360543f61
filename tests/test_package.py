"""The package's shape."""

import ast
from pathlib import Path

import pytest
from helpers import DATA, ROOT, TESTS, run_python
from released_api import public_api

PACKAGE = ROOT / "jaxenopt"
LAYERS = [
    {"cli"},
    {"plots"},
    {"run_studies"},
    {"studies", "optimisation", "blurring"},
    {"problems", "simulators"},
    {"estimators"},
    {"evaluation"},
    {"sampling", "regression"},
    {"controls"},
]
OPTIMISATION = [
    {"minimize", "ask_tell", "state"},
    {"driver"},
    {"validation"},
    {"request"},
    {"enopt", "surrogate", "scipy"},
    {"method", "perturbations"},
    {"record"},
    {"task"},
]
FILES = ("_storage", "optimisation.record.")
EXECUTORS = ("_parallel", "simulators")
# Methods exchange these types with the record.
HARMLESS = ("optimisation.record.record.", "optimisation.record.result.")
# What each part must not import, though it lies below it.
BARRED = {
    "optimisation.task": FILES + EXECUTORS,
    "optimisation.enopt": FILES + EXECUTORS,
    "optimisation.surrogate": FILES + EXECUTORS,
    "optimisation.scipy": (*FILES, "optimisation.method"),
}


def imports():
    """Each module, with each name that it imports from the package, as dotted paths within it."""
    for path in PACKAGE.rglob("*.py"):
        source = ".".join(path.relative_to(PACKAGE).with_suffix("").parts)
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                assert not getattr(node, "level", 0), f"{source} has a relative import"
                module = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                for name in (module + alias.name for alias in node.names):
                    if name.startswith("jaxenopt."):
                        yield source, name.removeprefix("jaxenopt.")


IMPORTS = set(imports())


def upward(layers, prefix):
    """The imports between the parts under this prefix that do not run down the layers."""
    depth = {name: depth for depth, layer in enumerate(layers) for name in layer}
    inside = (pair for pair in IMPORTS if all(name.startswith(prefix) for name in pair))
    edges = {tuple(name.removeprefix(prefix).split(".")[0] for name in pair) for pair in inside}
    return {(a, b) for a, b in edges if a != b and depth.get(a, len(layers)) >= depth.get(b, 99)}


def test_imports_run_down_the_layers():
    assert {a for a, _ in upward(LAYERS, "")} == {"__init__", "__main__"}
    assert ("studies", "estimators") in upward(LAYERS[::-1], "")


def test_imports_run_down_the_layers_of_optimisation():
    parts = {path.stem for path in (PACKAGE / "optimisation").glob("[!_]*")}
    assert parts == set().union(*OPTIMISATION)
    assert not upward(OPTIMISATION, "optimisation.")
    assert ("driver", "record") in upward(OPTIMISATION[::-1], "optimisation.")


@pytest.mark.parametrize("part", BARRED)
def test_tasks_and_methods_know_nothing_of_files_or_executors(part):
    names = {name for source, name in IMPORTS if source.startswith(part)}
    allowed = HARMLESS if part.endswith(("enopt", "surrogate")) else ()
    assert names
    assert not {name for name in names if name.startswith(BARRED[part])} - {
        name for name in names if name.startswith(allowed)
    }


def test_only_the_registry_and_the_public_names_reach_into_a_methods_folder():
    folders = "optimisation.enopt", "optimisation.surrogate"
    found = {source for source, name in IMPORTS if name.startswith(folders)}
    outside = {source for source in found if not source.startswith(folders)}
    assert outside == {"__init__", "optimisation.request", "optimisation.state"}


def test_the_tests_mirror_the_package():
    packages = {path.parent.relative_to(PACKAGE) for path in PACKAGE.rglob("__init__.py")}
    tested = {path.parent.relative_to(TESTS) for path in Path(TESTS).rglob("test_*.py")}
    assert packages == tested


def test_importing_is_light_and_changes_no_setting():
    script = """
import sys, jax
before = dict(jax.config.values)
import jaxenopt
print({"matplotlib", "xarray", "dask", "distributed"} & set(sys.modules))
print([name for name, value in before.items() if jax.config.values[name] != value])
print(jax._src.xla_bridge.backends_are_initialized())
"""
    assert run_python("-c", script).split()[-3:] == ["set()", "[]", "False"]


def test_nothing_that_was_released_has_vanished():
    released = (DATA / "released_api.txt").read_text(encoding="utf-8").splitlines()
    assert "jaxenopt.minimize(budget=) is optional" in released
    assert not set(released) - set(public_api())
