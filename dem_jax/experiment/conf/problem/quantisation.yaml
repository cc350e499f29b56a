defaults:
  - quantisation_schema
  - _self_

n: 128
