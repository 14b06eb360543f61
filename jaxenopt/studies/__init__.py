"""Error studies over batches of seeds."""
