"""What the host learns about a problem, or removes from it, in float64 and without JAX."""
