defaults:
  - deblurring_schema
  - _self_

shape: [36, 36]
