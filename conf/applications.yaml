defaults:
  - common
  - _self_

parts: [small, scaling]
out: outputs/applications

seconds: 10  # for CP-SAT
small_models: 300
first_seed: 1000  # the defaults were tuned on others

sizes: [10000, 100000]
limits: [null, 1, 3, 10]
