"""How fast and how right the error studies are."""
