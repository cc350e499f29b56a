"""What the operating system provides: files, caches, memory limits, forks and child processes."""
