defaults:
  - common
  - _self_

folder: null  # holds best_known.csv and the files that it lists
out: outputs/benchmark
compute: true  # false redraws from the saved numbers
seconds: 10
seeds: 3
solvers: [auto]
starts: [cold, compiled]  # cold is a new process with an empty cache
peers: [dwave_sa, openjij, qaia, torch_sb, dwave_tabu]
finalists: 2  # the most peers that go on after the first seed; null for all
stop_at_best_known: true

# Names from best_known.csv, paths of files, gaussian-N or arm-N. By default, both of the halves below.
instances: null
plotted: [G58, G72, K2000, keller6]

# Defaults may be tuned on these,
tuned:
  graphs: [G1, G11, G14, G22, G35, G42, G55, G60, G63, G70, G81]
  dense: [K2000, bqp1000-1, gka5f]
  lattices: [droplet2048_002, J124_C16_001, ea3d_L12_0, QPLIB_3877]
  networks: [mannino_k487b, imgseg_138032]
  independent sets: [C500-9, brock400-1, keller6, R_1000_005_1, sorrell7, socfb-trinity100]
  penalty models: [portfolio_a010, 3r3x_n192_s1]
# and never on these.
reported:
  graphs: [G6, G18, G27, G32, G39, G43, G48, G58, G61, G67, G72]
  dense: [gaussian-1500, bqp1000-2, bqp1000-7, be250.1]
  lattices: [ea3d_L16_0, QPLIB_3693, torusg3-8]
  networks: [power-US-Grid, ca-netscience]
  independent sets: [frb45-21-3]
  penalty models: [portfolio_a050, ms_05_050_001, labs025]
