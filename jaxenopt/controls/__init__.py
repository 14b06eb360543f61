"""The names, the order and the shape of the controls. `controls.py` has the one description."""
