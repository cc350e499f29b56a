"""Simulated annealing. A step is one Metropolis sweep of every replica.

Dense problems are swept in blocks, and sparse ones by colour class; both are exact sequential Metropolis.
With `resample`, each worker's replicas form a population (Hukushima and Iba's population annealing): every so often
they are redrawn with the Boltzmann weights of the change in temperature, so the effort goes to the better ones.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from dem_jax.maths import noise
from dem_jax.maths.base import Chains, Couplings
from dem_jax.solvers import options as common
from dem_jax.solvers.base import Kernels, Solver, Tick, replicas_for_tiny
from dem_jax.solvers.model import Model
from dem_jax.solvers.options import option


@dataclass(frozen=True, eq=False)
class Options(common.Options):
    temperature: float = option(None, "at the start, in the units of the objective", "energy", above=0)
    final_temperature: float = option(None, "at the end", "energy", above=0)
    schedule: str = option("linear", "how the temperature falls", "static", choices=("linear", "geometric"))
    resample: int = option(
        0, "sweeps between redrawings of the population; 0 for independent chains", "traced", least=0
    )


class State(NamedTuple):
    chains: Chains
    temperature: Array  # at the last redrawing


def resolve(model: Model, options: Options) -> Options:
    """A spin glass freezes near twice its row norm. A warm start begins cooler, so as not to be forgotten."""
    hot = (1.6 if options.initial is None else 0.8) * model.typical_field
    options = options.filled(temperature=max(hot, options.final_temperature or 0))
    cold = min(0.15 * model.typical_field, model.small_coupling, options.temperature)
    return options.filled(
        steps=1000,
        replicas=options.workers * (4 * replicas_for_tiny(model) if model.dense else 32),
        final_temperature=cold,
    )


def init(couplings: Couplings, options: Options, key: Array, start: Array) -> State:
    return State(couplings.chains(start), jnp.asarray(options.temperature))


def step(couplings: Couplings, options: Options, state: State, tick: Tick) -> State:
    hot, cold = options.temperature, options.final_temperature
    if options.schedule == "linear":
        temperature = hot * (1 - tick.progress) + cold * tick.progress
    else:
        temperature = hot ** (1 - tick.progress) * cold**tick.progress
    chains = couplings.sweep(couplings.refreshed(state.chains, tick.number), temperature, tick.key)

    def redraw(state: State) -> State:
        energies = jnp.sum(state.chains.spins * couplings.fields(state.chains), axis=0)
        count = len(energies)
        shares = jnp.cumsum(jax.nn.softmax((energies.min() - energies) * (1 / temperature - 1 / state.temperature)))
        marks = (jnp.arange(count) + noise.uniform(noise.fold(tick.key, 1), ())) / count
        parents = jnp.minimum(jnp.sum(shares < marks[:, None], axis=1), count - 1)
        return State(jax.tree.map(lambda block: block[:, parents], state.chains), temperature)

    due = (options.resample > 0) & ((tick.number + 1) % jnp.maximum(options.resample, 1) == 0)
    return lax.cond(due, redraw, lambda state: state, State(chains, state.temperature))


def sample(couplings: Couplings, options: Options, state: State, key: Array) -> Array:
    return state.chains.spins


SOLVER = Solver(
    "sa",
    "Simulated annealing, optionally as a population. Strong on sparse graphs of middling degree.",
    Options,
    resolve,
    Kernels(init, step, sample),
)
