defaults:
  - benchmark  # for its instances
  - _self_

out: outputs/ablation
seconds: 3
seeds: 5
instances_each: 5  # for each subsolver: those on which it gained most in the survey
subsolvers: null  # some names, in place of all that ran
