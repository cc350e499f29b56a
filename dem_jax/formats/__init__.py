"""Files in, files out. Nothing here imports JAX."""
