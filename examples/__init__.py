"""Two real problems. Run each from the top of the checkout: `python -m examples.wake_steering`."""
