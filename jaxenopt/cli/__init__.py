"""The `jaxenopt` command."""
