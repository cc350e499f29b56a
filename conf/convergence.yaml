defaults:
  - paper
  - _self_

full: {n: 200, instances: 10, seeds: 1, timings: 200, steps: {dem_exact: null, dem_angle: null, dem_rc: 2000}}
quick: {n: 24, instances: 2, seeds: 1, timings: 20, steps: {dem_exact: null, dem_angle: null, dem_rc: 100}}
