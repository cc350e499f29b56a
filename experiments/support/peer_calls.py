"""One call of each peer library. This runs in worker processes, which never import JAX."""

import time
from typing import Any

import numpy as np
import scipy.sparse as sp

from dem_jax import Problem, to_bqm

_held: dict[str, Any] = {}


def hold(problem: Problem) -> None:
    _held.clear()
    _held["problem"] = problem


def _model(name: str) -> Any:
    if name not in _held:
        problem = _held["problem"]
        if name == "torch":
            import torch

            _held[name] = torch.tensor(problem.spin_form()[0].astype(np.float32).toarray())
        elif name == "qaia":
            _held[name] = sp.csr_matrix(-problem.spin_form()[0])
        else:
            _held[name] = to_bqm(problem.to_ising()).relabel_variables_as_integers(inplace=True)[0]
    return _held[name]


def _best(samples: Any) -> np.ndarray:
    first = samples.first.sample
    spins = np.array([first[i] for i in range(len(first))])
    return (spins + 1) // 2 if _held["problem"].kind == "qubo" else spins


def _dwave_sa(length: int, reads: int, seed: int, hot: float | None = None, cold: float | None = None) -> np.ndarray:
    from dwave.samplers import SimulatedAnnealingSampler

    schedule: dict[str, Any] = {} if hot is None or cold is None else {"beta_range": (1 / hot, 1 / cold)}
    return _best(
        SimulatedAnnealingSampler().sample(_model("bqm"), num_sweeps=length, num_reads=reads, seed=seed, **schedule)
    )


def _dwave_tabu(length: int, reads: int, seed: int, tenure: int | None = None) -> np.ndarray:
    from dwave.samplers import TabuSampler

    return _best(TabuSampler().sample(_model("bqm"), timeout=length, num_reads=reads, seed=seed, tenure=tenure))


def _openjij(length: int, reads: int, seed: int, quantum: bool, **settings: Any) -> np.ndarray:
    import openjij

    bqm = _model("bqm")
    if "openjij" not in _held:
        sparse = bqm.num_interactions < 0.1 * bqm.num_variables**2
        _held["openjij"] = (
            openjij.BinaryQuadraticModel(dict(bqm.linear), dict(bqm.quadratic), "SPIN", sparse=sparse),
            sparse,
        )
    model, sparse = _held["openjij"]
    sampler = openjij.SQASampler() if quantum else openjij.SASampler()
    seeded = {"seed": seed} if reads == 1 else {}  # With a seed, all its reads would be the same.
    return _best(sampler.sample(model, num_sweeps=max(length, 2), num_reads=reads, sparse=sparse, **seeded, **settings))


def _torch_sb(
    length: int, reads: int, seed: int, mode: str, step: float, agents: int, threads: int, device: str = "cpu"
) -> np.ndarray:
    import simulated_bifurcation
    import torch

    torch.set_num_threads(threads)
    torch.manual_seed(seed)
    torch.backends.cuda.matmul.allow_tf32 = True  # It is far quicker on a GPU, and bifurcation needs no more digits.
    _held["torch"] = matrix = _model("torch").to(device)
    simulated_bifurcation.set_env(time_step=step, pressure_slope=1 / (step * length))  # The ramp spans the whole run.
    settings = {"agents": agents, "max_steps": length, "mode": mode, "early_stopping": False, "verbose": False}
    found = [simulated_bifurcation.minimize(matrix, domain="spin", device=device, **settings) for _ in range(reads)]
    best, _ = min(found, key=lambda pair: float(pair[1]))
    return _held["problem"].from_spins(np.where(best.cpu().numpy() > 0, 1, -1))


def _qaia(length: int, reads: int, seed: int, method: str, batch: int, **settings: float) -> np.ndarray:
    from mindquantum.algorithm import qaia

    np.random.seed(seed)  # It draws from NumPy's global generator.
    matrix = _model("qaia")
    solver = getattr(qaia, method)(matrix, n_iter=length, batch_size=batch * reads, **settings)
    with np.errstate(all="ignore"):
        solver.update()
    spins = np.where(solver.x > 0, 1, -1)
    return _held["problem"].from_spins(spins[:, np.argmax(np.sum(spins * (matrix @ spins), axis=0))])


CALLS: dict[str, Any] = {
    "dwave_sa": _dwave_sa,
    "dwave_tabu": _dwave_tabu,
    "openjij": _openjij,
    "torch_sb": _torch_sb,
    "qaia": _qaia,
}


def call(library: str, length: int, reads: int, seed: int, settings: dict[str, Any]) -> tuple[np.ndarray, float]:
    """The best assignment, and the seconds that the call took."""
    started = time.perf_counter()
    x = CALLS[library](length, reads, seed, **settings)
    return x, time.perf_counter() - started
