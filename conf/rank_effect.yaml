defaults:
  - paper
  - _self_

solvers: [dem_exact, dem_rc]

full: {n: 200, ranks: [2, 5, 10, 15, 20], seeds: 2, steps: null}
quick: {n: 24, ranks: [2, 4], seeds: 2, steps: 20}
