defaults:
  - common
  - _self_

out: outputs/partitions
folder: null  # holds the files; without it only the meshes run
files: [gpp_uk_k2.lp.gz, gpp_add20_k2.lp.gz, gpp_uk_k4.lp.gz, gpp_add20_k4.lp.gz]
meshes: [{n: 4000, parts: 2}, {n: 4000, parts: 8}]
seconds: 10
seeds: 3
penalty: 4  # for the bare QUBO, in cut edges
tries: 50  # of METIS; 0 leaves it out
