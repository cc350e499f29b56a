defaults:
  - toroidal_maxcut_schema
  - _self_

shape: [40, 40]
