defaults:
  - paper
  - _self_

reference: low-rank SDP  # the row that gains are measured against
lead: 0.5  # per cent by which a Φ must be lower than the reference's to have passed it
rounds: 1000

full: {sizes: [200, 500, 1000], instances: 5, timings: 80, steps: null}
quick: {sizes: [24], instances: 2, timings: 10, steps: 20}

rows:
  full SDP by SCS: {name: scs, tolerance: 1.0e-3}
  low-rank SDP: {name: gw_sdp}
  low-rank SDP, roughly: {name: gw_sdp, tolerance: 1.0e-2}
  the SDP's objective at rank 5: {name: gw_sdp, rank: 5}
  the SDP's objective at rank 2: {name: gw_sdp, rank: 2}
  DEM-RC-R10: {name: dem_rc, rank: 10}
  DEM-RC from the SDP: {name: dem_rc, start: low-rank SDP}
  DEM-R10: {name: dem_exact, rank: 10}
  DEM from the SDP: {name: dem_exact, start: low-rank SDP}
