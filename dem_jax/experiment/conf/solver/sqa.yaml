defaults:
  - sqa_schema
