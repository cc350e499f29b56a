defaults:
  - paper
  - _self_

cap: 7200

full: {sizes: [200], instances: 5, steps: null}
quick: {sizes: [24], instances: 2, steps: null}

rows:
  merged: {name: dem_exact, rank: 10}
  literal: {name: dem_exact, rank: 10, merge_rows: false}
