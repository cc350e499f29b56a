defaults:
  - common
  - _self_

out: outputs/inverse
parts: [recovery, map, scaling]
first_seed: 1000  # the defaults were tuned on other instances

recovery:  # auto on each kind of H
  instances: 10
  seconds: 3
  forms: [ising, qubo]
  tuned: [blurred image, blurred signal, correlated channel]
  matrices:
    blurred image: {kind: blur, shape: [36, 36], width: 0.9, noise: 0.03}
    blurred signal: {kind: blur, shape: [2000], width: 1.6, noise: 0.006}
    correlated channel: {kind: channel, n: 400, correlation: 0.98, noise: 0.08}
    motion blur: {kind: motion, side: 36, length: 7, noise: 0.02}
    tomography: {kind: tomography, side: 32, angles: 12, noise: 0.1}
    falling spectrum: {kind: spectrum, n: 400, condition: 1000, noise: 0.01}

map:  # single methods, against noise and conditioning
  instances: 10
  seconds: 0.5
  methods: [dem_path, dem_rc, gw_sdp, box, concave, sa, dwave_sa, sb]
  on_small_ones: [dem_exact]
  grids:
    24×24 image:
      matrix: {kind: blur, shape: [24, 24]}
      conditioning: {width: [0.6, 0.9, 1.2]}
      noises: [0.003, 0.03, 0.3]
      is_small: false
    channel of 200:
      matrix: {kind: channel, n: 200}
      conditioning: {correlation: [0.5, 0.95, 0.995]}
      noises: [0.01, 0.1, 1.0]
      is_small: false
    channel of 48:
      matrix: {kind: channel, n: 48}
      conditioning: {correlation: [0.95, 0.995]}
      noises: [0.01, 0.1]
      is_small: true

scaling:  # auto on large images, and the time of one step of dem_path
  matrix: {kind: blur, width: 0.9, noise: 0.03}
  sides: [81, 256]
  seconds: 60
  steps: 10
