"""The parts of `gpu.py`: checks of an accelerator against the CPU, and timings on both."""
