defaults:
  - sb_schema
