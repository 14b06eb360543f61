"""How a study is run: its batches, programs, workers and checkpoint."""
