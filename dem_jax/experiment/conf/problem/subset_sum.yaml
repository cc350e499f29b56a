defaults:
  - subset_sum_schema
  - _self_

n: 50
