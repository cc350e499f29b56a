defaults:
  - benchmark  # for its instances
  - _self_

out: outputs/beside_release
baseline: ???  # a checkout of the release
lot: 36  # the seed of the draw
one_in: 12  # of each family's instances, rounded up
limits: [1, 10]
starts: [compiled, cold]
seeds: 3
