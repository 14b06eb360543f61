"""How much the optimisers gain, and what they cost themselves."""
