"""What it takes to get safe, fresh and fast programs out of JAX. It knows nothing of ensembles."""
