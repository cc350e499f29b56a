"""A user's script: solve one dimod model of 60 variables with a sampler's defaults, and print its energy as JSON.

python one_model.py dem_jax|dwave SEED
"""

import json
import sys

import dimod

if sys.argv[1] == "dwave":
    from dwave.samplers import SimulatedAnnealingSampler as Sampler
else:
    from dem_jax import DEMSampler as Sampler

model = dimod.generators.gnp_random_bqm(60, 0.5, "SPIN", random_state=int(sys.argv[2]))
print(json.dumps({"energy": float(Sampler().sample(model).first.energy)}))
