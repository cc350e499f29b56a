defaults:
  - auto_schema
