# A family of your own: problem._target_=mine.family +problem.n=100
defaults:
  - custom_schema
