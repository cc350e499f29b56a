defaults:
  - dem_annealed_schema
