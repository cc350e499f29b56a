defaults:
  - dem_exact_schema
