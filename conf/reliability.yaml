defaults:
  - common
  - _self_

folder: null  # as for the benchmark
out: outputs/reliability
seeds: 20
workers: [1, 2]
reads: 20  # of the peer
# An optimum that the folder does not list is proven first.
kinds:
  lattices in three dimensions: [t3g6_5555, t3g7_5555, torus-6x6x6, gaussian-torus-7x7x7]
  flat lattices: [t2g20_5555, QPLIB_3506, QPLIB_3565, QPLIB_3852]
  dense cuts: [g05_100.0, g05_100.4, pm1d_100.0, w09_100.0]
  QUBOs: [be150.3.1, gka2e, be250.1, bqp250-6]
  chains and networks: [ising2.5-300_5555, ising3.0-300_5555, mannino_k487b, ca-netscience]
