defaults:
  - arm_schema
  - _self_

n: 50
