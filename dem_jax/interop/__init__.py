"""To and from dimod."""
