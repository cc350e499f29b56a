defaults:
  - exchange_schema
