"""PROTES (Batsheva et al., 2023): sample from a tensor train, and raise the likelihood of the best samples.

A step draws `replicas` samples and takes one Adam step on the `elite` lowest. The paper's summary says highest, but
everything here minimises. Each worker keeps a train of its own.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from dem_jax.maths import noise, tensor_train
from dem_jax.maths.base import Couplings
from dem_jax.maths.objective import energy
from dem_jax.solvers import options as common
from dem_jax.solvers.base import Kernels, Solver, Tick
from dem_jax.solvers.model import Model
from dem_jax.solvers.options import option


@dataclass(frozen=True, eq=False)
class Options(common.Options):
    rank: int = option(5, "the rank of the tensor train", "static", least=1)
    elite: int = option(10, "samples whose likelihood a step raises", "static", least=1)
    step_size: float = option(0.05, "Adam's learning rate", "traced", above=0)


class State(NamedTuple):
    cores: Array
    optimizer: Any
    best: Array  # the best spins that each column of the batch has held
    best_energy: Array


def resolve(model: Model, options: Options) -> Options:
    return options.filled(steps=500, replicas=96 * options.workers)


def init(couplings: Couplings, options: Options, key: Array, start: Array) -> State:
    """The cores lean towards what the starting spins agree on, which for random ones is next to nothing."""
    lean = 0.8 * start.mean(axis=1) * (start.shape[1] > 1)
    odds = jnp.stack([1 - lean, 1 + lean], axis=1)[:, :, None, None]
    cores = odds * noise.uniform(key, (couplings.n, 2, options.rank, options.rank))
    return State(cores, optax.adam(options.step_size).init(cores), start, energy(couplings, start))


def step(couplings: Couplings, options: Options, state: State, tick: Tick) -> State:
    count = state.best.shape[1]
    bits = tensor_train.sample(tick.key, state.cores, count)
    spins = jnp.where(bits, 1, -1).astype(state.best.dtype)
    energies = energy(couplings, spins)
    elite = bits[:, jnp.argsort(energies)[: min(options.elite, -(-count // 2))]]
    slope = jax.grad(lambda cores: -tensor_train.log_likelihood(cores, elite).mean())(state.cores)
    update, optimizer = optax.adam(options.step_size).update(slope, state.optimizer)
    best = jnp.where(energies < state.best_energy, spins, state.best)
    return State(state.cores + update, optimizer, best, jnp.minimum(energies, state.best_energy))


def sample(couplings: Couplings, options: Options, state: State, key: Array) -> Array:
    return state.best


SOLVER = Solver(
    "protes",
    "Tensor-train sampling. A baseline that treats the objective as a black box.",
    Options,
    resolve,
    Kernels(init, step, sample),
    lambda model, o: 8 * model.n * (o.replicas + 2 * o.rank**2 * o.workers) + 2 * o.replicas * o.rank**2,
    stretches=False,
)
