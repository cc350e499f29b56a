defaults:
  - burer2_schema
