defaults:
  - paper
  - _self_

full: {n: 200, seeds: 2, timings: 8, steps: {dem_exact: 100, dem_rc: 2000}}
quick: {n: 24, seeds: 1, timings: 3, steps: {dem_exact: 20, dem_rc: 100}}
