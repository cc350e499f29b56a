"""Problems in the user's own terms, on the host and in float64. Nothing here imports JAX."""
