# One cell on each core, through joblib. Add solver.workers=1, so that the cells do not compete.
defaults:
  - joblib

n_jobs: -1
