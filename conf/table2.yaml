defaults:
  - paper
  - _self_

full: {sizes: [50, 100, 200], instances: 5, steps: null}
quick: {sizes: [24], instances: 1, steps: 20}

rows:
  GW-SDP: {name: gw_sdp}
  Burer-2: {name: burer2}
  SA: {name: sa, steps: 10000}
  SQA: {name: sqa, steps: 10000}
  Tabu: {name: tabu, steps: 10000}
  SB: {name: sb, steps: 10000}
  PROTES: {name: protes}
  DEM-RC-R20: {name: dem_rc, rank: 20}
  DEM-R20: {name: dem_exact, rank: 20, replicas: 1}
  DEM-RC-R20, polished: {name: dem_rc, rank: 20, polish: true}
  dem_annealed: {name: dem_annealed}
  auto: {name: auto}
  auto, with constraints: {name: auto, constrained: true}
