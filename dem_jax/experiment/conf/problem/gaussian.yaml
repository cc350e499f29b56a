defaults:
  - gaussian_schema
  - _self_

n: 200
