"""Robust problems. Run each from the checkout: `python -m examples.wake_steering`."""
