defaults:
  - solve_schema
  - common
  - problem: gaussian
  - solver: auto
  - _self_
