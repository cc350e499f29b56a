defaults:
  - dem_angle_schema
