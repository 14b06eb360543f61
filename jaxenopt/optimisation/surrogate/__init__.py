"""The method that remembers. `solver.py` has its step. It knows nothing of files or executors."""
