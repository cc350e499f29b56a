defaults:
  - common
  - _self_

parts: [optima, gaps]
folder: null  # holds best_known.csv and the files that it lists
out: outputs/proofs
optima:
  seconds: 120
  peer: true
  instances: [G11, t2g20_5555, t3g6_5555, t3g7_5555, ising3.0-300_5555, ca-netscience, QPLIB_3565, QPLIB_3852,
              g05_60.0, g05_80.0, g05_100.0, g05_100.2, g05_100.4, pm1s_100.0, w09_100.0, be120.3.1,
              g05_100.1, pm1d_100.0, be150.3.1, QPLIB_3506]
gaps:
  seconds: 60
  instances: [G32, power-US-Grid, imgseg_138032, G67]
