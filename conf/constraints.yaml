defaults:
  - common
  - _self_

parts: [given, hidden, heavy, built, arms, cost]
folder: null  # holds constrained.csv, best_known.csv and the files that they list
only: null  # a list of instances, in place of all
out: outputs/constraints
seconds: 10
peers: [dwave_sa, dwave_tabu, openjij, torch_sb]  # for the bare QUBOs
