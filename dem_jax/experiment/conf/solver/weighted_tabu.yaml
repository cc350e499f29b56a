defaults:
  - weighted_tabu_schema
