"""The portfolio: subsolvers that share one pool, and the scheduler. Read `auto.py` first."""
