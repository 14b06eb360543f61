"""The package's shape."""

import ast
import re

from helpers import DATA, ROOT, run_python
from released_api import public_api

LAYERS = [
    {"cli", "plots"},
    {"run_studies"},
    {"studies", "optimisation", "blurring"},
    {"problems", "simulators"},
    {"estimators"},
    {"evaluation"},
    {"sampling", "regression"},
    {"controls"},
]
DEPTH = {name: depth for depth, layer in enumerate(LAYERS) for name in layer}


def test_imports_run_down_the_layers():
    edges = set()
    for path in (ROOT / "jaxenopt").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxenopt"):
                targets = node.module.split(".")[1:2] or [alias.name for alias in node.names]
                source = path.relative_to(ROOT).parts[1]
                edges |= {(source, target) for target in targets if target in DEPTH}
    assert ("studies", "estimators") in edges
    allowed = {(name, name) for name in DEPTH} | {("cli", "plots"), ("__main__.py", "cli")}
    upward = {(a, b) for a, b in edges - allowed if DEPTH.get(a, len(LAYERS)) >= DEPTH[b]}
    assert {a for a, _ in upward} == {"__init__.py"}


def test_only_the_registry_and_the_public_names_reach_into_a_methods_folder():
    found = set()
    for path in (ROOT / "jaxenopt").rglob("*.py"):
        for method in {"enopt", "surrogate"} - set(path.relative_to(ROOT).parts):
            if re.search(rf"optimisation(\.| import .*){method}\b", path.read_text("utf-8")):
                found.add(path.relative_to(ROOT / "jaxenopt").as_posix())
    assert found == {"__init__.py", "optimisation/methods.py", "optimisation/state.py"}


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
