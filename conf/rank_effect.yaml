defaults:
  - paper
  - _self_

solvers: [dem_exact, dem_rc, dem_annealed]

full: {n: 200, ranks: [2, 5, 10, 15, 20], instances: 10, seeds: 1, steps: null}
quick: {n: 24, ranks: [2, 4], instances: 2, seeds: 1, steps: 20}
