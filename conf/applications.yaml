defaults:
  - common
  - _self_

parts: [models, small, scaling]
folder: null  # holds applications.csv and the files that it lists
only: null  # a list of instances, in place of all
out: outputs/applications
seconds: 10
quick_proof: 3  # prove=True is tried on what HiGHS alone proves within so many seconds
held_back:  # the families that the defaults were not tuned on
  - capacitated p-median
  - clique partitioning
  - job shop (time-indexed)
  - nurse rostering
  - qplib
  - sports timetabling
  - topology
  - weighted max-3-sat

small_models: 300
first_seed: 1000  # the defaults were tuned on others

sizes: [10000, 100000]
limits: [null, 1, 3, 10]
