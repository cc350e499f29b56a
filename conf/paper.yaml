# What the experiments for the paper's results share. Each has a `full` and a `quick` block.
defaults:
  - common
  - _self_

size: full
out: outputs/paper-${size}
compute: true  # false redraws from the saved numbers
cap: 1800  # seconds, after which a solve is cut short and marked as out of time
device: null  # a platform, such as gpu; by default the CPU
