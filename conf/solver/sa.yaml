defaults:
  - sa_schema
