"""Problems that stand for another, with the way back to its answers. No JAX."""
