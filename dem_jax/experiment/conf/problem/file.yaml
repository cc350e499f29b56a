defaults:
  - file_schema
  - _self_

path: ???
