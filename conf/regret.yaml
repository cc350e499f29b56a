defaults:
  - common
  - _self_

out: outputs/regret
families: null  # a list of names from experiments/support/regret_families.py, in place of all
seconds: 10  # for auto
solver_seconds: 3  # for each of the others
seeds: 1  # for auto, whose median counts
ablation: true
solvers: [dem_path, dem_annealed, dem_rc, gw_sdp, burer2, sa, tabu, sqa, sb, protes, exchange, weighted_tabu, SDP then DEM, prove]
