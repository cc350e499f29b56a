"""From a problem to a result: the plan, the clock, the workers and the compiled programs.

Read `solve.py`, then `search.py`, `rounds.py` and `runner.py`, each of which calls the next.
"""
