"""Moved to `jaxenopt._fingerprint`."""

from jaxenopt._fingerprint import fingerprint, is_same

__all__ = ["fingerprint", "is_same"]
