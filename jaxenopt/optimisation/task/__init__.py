"""What a run is asked to do. It knows nothing of methods or files."""
