defaults:
  - paper
  - _self_

solvers: [dem_exact, dem_rc, dem_annealed]

full: {n: 200, ranks: [2, 3, 4, 5, 10], seeds: 3, steps: null}
quick: {n: 24, ranks: [2, 4], seeds: 2, steps: 20}
