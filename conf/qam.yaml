defaults:
  - common
  - _self_

out: outputs/qam
antennas: 64
instances: 10
first_seed: 1000  # the defaults were tuned on others
seconds: 1
methods: [auto, dem_path, sa, dwave_sa]
channels:
  - {correlation: 0.0, noise: 0.05}
  - {correlation: 0.5, noise: 0.05}
  - {correlation: 0.8, noise: 0.05}
  - {correlation: 0.9, noise: 0.02}
  - {correlation: 0.9, noise: 0.3}
