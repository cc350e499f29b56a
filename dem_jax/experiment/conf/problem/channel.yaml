defaults:
  - channel_schema
  - _self_

n: 400
