defaults:
  - random_maxcut_schema
  - _self_

n: 1000
edges: 5000
