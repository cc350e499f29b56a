"""Searches on the host, in NumPy and float64. No JAX."""
