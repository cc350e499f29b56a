defaults:
  - common
  - _self_

folder: null  # holds best_known.csv and the files that it lists
out: outputs/benchmark
compute: true  # false redraws from the saved numbers
seconds: 10
seeds: 3
solvers: [auto]
peers: [dwave_sa, dwave_tabu, openjij, torch_sb]
finalists: 2  # peers that go on after the first seed; null for all

# Names from best_known.csv, paths of files, gaussian-N or arm-N.
instances: [G1, G6, G11, G14, G18, G22, G27, G32, G35, G39, G43, G48, G55, G60, G63, G67, G70, G81,
            K2000, gaussian-200, gaussian-1000, bqp1000-1, gka5f, gka10b, t3g7_5555, arm-50, arm-100, arm-200]
plotted: [G35, G63, G81, K2000]
