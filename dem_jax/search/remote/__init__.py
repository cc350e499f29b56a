"""One search on the workers of a `concurrent.futures.Executor`.

Each worker's process runs a whole search of its own, on one core, from the first round to the last.
A *round* is one task. It brings that search the others' answers, lets it run for a while, and takes
its answers back to the pool:

    coordinator.py  -- Order: the incumbent, and how long to search -->  worker.py
                    <-- Reply: new answers, and at last an Ending ----

Unless there is a time limit to fill, nothing is exchanged: each worker gets one round, which is a
whole search.
"""
