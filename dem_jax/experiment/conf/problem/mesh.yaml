defaults:
  - mesh_schema
  - _self_

n: 2000
