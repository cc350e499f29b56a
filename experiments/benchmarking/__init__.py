"""The parts of `benchmark.py`: its suite, the runs on one instance, their medians, and what is written from those."""
