"""What a run simulated and found. It knows nothing of methods."""
