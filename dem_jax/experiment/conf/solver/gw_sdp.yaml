defaults:
  - gw_sdp_schema
