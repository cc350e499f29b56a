defaults:
  - dem_path_schema
