defaults:
  - paper
  - _self_

full: {sizes: [200, 500, 1000], instances: 5, steps: null}
quick: {sizes: [24], instances: 1, steps: 20}

rows:
  GW-SDP: {name: gw_sdp}
  Burer-2: {name: burer2}
  SA: {name: sa, steps: 10000}
  SQA: {name: sqa, steps: 10000}
  Tabu: {name: tabu, steps: 10000}
  SB: {name: sb, steps: 10000}
  PROTES: {name: protes}
  DEM-RC-R5: {name: dem_rc, rank: 5}
  DEM-RC-R10: {name: dem_rc, rank: 10}
  DEM-R5: {name: dem_exact, rank: 5, replicas: 1}
  DEM-R10: {name: dem_exact, rank: 10, replicas: 1}
  dem_annealed: {name: dem_annealed}
  auto: {name: auto}
