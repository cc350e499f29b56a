defaults:
  - common
  - _self_

what: ???  # a name from experiments/measure.py, or a list of them
folder: null  # holds best_known.csv and the files that it lists
out: outputs/measure
seconds: 10  # for a peer
seeds: 3
solvers: [sa, tabu, sqa, sb]  # for what=baselines
baseline: null  # for what=release and sparse_sweep: a checkout of the release to compare with
