defaults:
  - paper
  - _self_

full: {n: 200, instances: 10, rounds: 10000, steps: null}
quick: {n: 24, instances: 2, rounds: 200, steps: 20}

rows:
  GW-SDP: {name: gw_sdp}
  Burer-2's relaxation: {name: gw_sdp, rank: 2}
  DEM-RC-R10: {name: dem_rc, rank: 10}
  DEM-R10 after 100 steps: {name: dem_exact, rank: 10, replicas: 1, steps: 100}
  DEM-R10: {name: dem_exact, rank: 10, replicas: 1}
  dem_annealed: {name: dem_annealed, replicas: 1}
