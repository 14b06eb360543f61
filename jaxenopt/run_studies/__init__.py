"""Studies of whole runs, which need both the studies and the optimisers."""
