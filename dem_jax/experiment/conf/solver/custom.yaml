# An algorithm of your own: solver._target_=mine.method +solver.noise=0.1
defaults:
  - custom_schema
