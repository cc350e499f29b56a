"""One search on the workers of a `concurrent.futures.Executor`.

Each worker's process runs a whole search of its own, on one core, from the first round to the last. A *round* is one
task: it brings that search the others' answers, lets it run for a while, and takes its answers back to the pool.
"""
