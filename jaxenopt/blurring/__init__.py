"""`blurred`: a function's Gaussian mean, with derivatives from its values alone."""
