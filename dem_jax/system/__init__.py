"""What the operating system provides: files, caches, memory limits and forks."""
