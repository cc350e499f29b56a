defaults:
  - dem_rc_schema
