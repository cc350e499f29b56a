"""What users call: `solve` and its `Result`, sweeps, and the ways to improve samples."""
