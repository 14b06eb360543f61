"""What is compiled: the two stages of a study, and its truth."""
