"""One subsolver a file."""
