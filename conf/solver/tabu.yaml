defaults:
  - tabu_schema
