"""16-QAM detection, which is least squares on integers. Run nothing else meanwhile.

    python experiments/qam.py

Every run is a saved cell, and begins compiled.
"""

import copy
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import hydra
import numpy as np
from omegaconf import DictConfig
from support import least_squares, peers, schema, summaries, tables
from support.cells import cell

import dem_jax
from dem_jax.api.warm import warm
from dem_jax.transforms.general import as_bits

Settings = dict[str, Any]
Pools = list[ProcessPoolExecutor]


def _detected(config: Settings, pools: Pools) -> Settings:
    """Every method ends with a descent by steps of one. A peer gets the same bits as our annealer."""
    problem, sent = least_squares.qam(**config["problem"])
    method, seconds = config["method"], config["seconds"]
    if method in peers.PEERS:
        bits = as_bits(problem)
        peer = peers.Peer(method, bits.problem.to_ising(), pools)
        peer.tune(seconds)
        x = dem_jax.polish(problem, bits.lift(np.asarray(peer.run(seconds, 0).x)[:, None]).T)[0]
    else:
        warm(problem, method)
        x = dem_jax.solve(copy.copy(problem), method, time_limit=seconds, polish=True).x
    return {"ratio": problem.evaluate(x) / problem.evaluate(sent), "errors": int(np.sum(x != sent))}


def qam(settings: Settings, pools: Pools) -> None:
    """The ratio of an answer is its residual over that of the signal that was sent."""
    rows = [["correlation", "noise", *settings["methods"]]]
    for channel in settings["channels"]:
        rows.append([channel["correlation"], channel["noise"]])
        for method in settings["methods"]:
            seeds = range(settings["first_seed"], settings["first_seed"] + settings["instances"])
            problems = ({"antennas": settings["antennas"], **channel, "seed": seed} for seed in seeds)
            configs = ({"problem": each, "method": method, "seconds": settings["seconds"]} for each in problems)
            ratios = [cell(settings, config, partial(_detected, config, pools))["ratio"] for config in configs]
            rows[-1].append(summaries.with_range(np.array(ratios), ".3g"))
    tables.save(rows, Path(settings["out"], "qam"))


@hydra.main(config_path="../conf", config_name="qam", version_base="1.3")
def main(config: DictConfig) -> None:
    with peers.workers() as pools:
        qam(schema.plain(config), pools)


if __name__ == "__main__":
    main()
