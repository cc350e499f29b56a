defaults:
  - protes_schema
