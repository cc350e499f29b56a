defaults:
  - common
  - _self_

folder: ???
out: outputs/integer_least_squares
parts: [one_row, whole_layer, wide_bounds]

bits: [2, 3, 4]
rows: 10  # the last of each layer; the defaults were tuned on the first
sample: 128  # rows on which the wide beams are compared
widths: [1024, 2048]

sizes: [30, 35, 40, 45, 50]
conditions: [10, 100, 1000]
seeds: [1000, 1001, 1002]
