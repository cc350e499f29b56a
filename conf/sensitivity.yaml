defaults:
  - paper
  - _self_

full: {sizes: [200], instances: 10, steps: null}
quick: {sizes: [24], instances: 2, steps: 20}

rows:
  Tabu: {name: tabu, steps: 10000}
  Tabu, 100 steps: {name: tabu, steps: 100}
  SA: {name: sa, steps: 10000}
  SA, 100 steps: {name: sa, steps: 100}
  GW-SDP: {name: gw_sdp}
  Burer-2: {name: burer2}
  Burer-2, one descent: {name: burer2, replicas: 1, steps: 600, period: 1000}
  Burer-2, ten times the restarts: {name: burer2, steps: 12000}
  DEM-RC: {name: dem_rc}
  DEM-RC, 200 steps: {name: dem_rc, steps: 200}
  DEM-RC, 20,000 steps: {name: dem_rc, steps: 20000}
  DEM-RC, clip 0.3: {name: dem_rc, clip: 0.3}
  DEM-RC, clip 0.01: {name: dem_rc, clip: 0.01}
  DEM-RC, clip 1e-6: {name: dem_rc, clip: 1.0e-6}
  DEM-RC, clip 0.01, small steps: {name: dem_rc, clip: 0.01, step_size: 0.05, steps: 20000}
  DEM-RC, clip 1e-6, small steps: {name: dem_rc, clip: 1.0e-6, step_size: 0.05, steps: 20000}
  DEM: {name: dem_exact}
  DEM, 100 steps: {name: dem_exact, steps: 100}
  DEM, boundary 1e-3: {name: dem_exact, boundary: 1.0e-3}
  DEM, boundary 1e-5: {name: dem_exact, boundary: 1.0e-5}
  DEM, three DC iterations: {name: dem_exact, dc_iterations: 3}
  DEM, 2,000 fixed steps: {name: dem_exact, line_search: false, steps: 2000}
  GW-SDP, polished: {name: gw_sdp, polish: true}
  DEM-RC, polished: {name: dem_rc, polish: true}
  The SDP's objective at rank 2: {name: gw_sdp, rank: 2}
