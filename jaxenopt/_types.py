"""Names for the types that JAX leaves open."""

from typing import Any, TypeAlias

PyTree: TypeAlias = Any  # Arrays in any nest of tuples, lists, dicts and registered classes.
