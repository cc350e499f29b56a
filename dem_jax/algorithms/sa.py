"""Simulated annealing."""

from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from dem_jax.algorithms.builtin import Builtin, Defaults, Real, Whole, algorithm, replicas_for_tiny, scales_of
from dem_jax.kernels import control, noise
from dem_jax.kernels.base import Chains, Couplings
from dem_jax.model.options import option
from dem_jax.model.scales import Scales


class State(NamedTuple):
    chains: Chains
    temperature: Array  # of the last sweep
    log_weights: Array  # of the replicas, since the last redrawing
    steps: Array
    warmth: Array  # each spin's temperature, over T
    options: "sa | None" = None


@algorithm
class sa(Builtin[State]):
    """Simulated annealing, optionally as a population. Strong on sparse graphs of middling degree.

        flip s_i with probability min(1, exp(-ΔE / T)),  for each i in turn

    A step is one such sweep of every replica. With `resample`, the replicas form a population (Hukushima and Iba's
    population annealing): every so often they are redrawn, so the effort goes to the better ones. A replica's weight
    is the product of exp(-E Δ(1/T)) over the sweeps since the last redrawing, which averages out much of the thermal
    noise in E. Options left at None follow from Q.

    In the paper, this is Algorithm 1, which has no population.

    Args:
        replicas: chains.
        temperature: T at the start, in the units of the objective.
        final_temperature: T at the end.
        schedule: how the temperature falls.
        resample: sweeps between redrawings of the population; 0 for independent chains.
        row_heating: p gives spin i the temperature T (‖Q_i‖ / mean ‖Q_j‖)^p. At 1, heavy spins freeze no sooner than
            light ones, which helps where degrees differ widely. Only 0 samples the Boltzmann distribution.

    Returns:
        An algorithm whose samples are the chains' spins, (n, replicas).

    Example:
        >>> import jax, jax.numpy as jnp
        >>> from dem_jax import algorithms
        >>> method = algorithms.sa(replicas=8)
        >>> float(algorithms.run(method, jax.random.key(0), 1 - jnp.eye(6), steps=100).energy)
        -6.0
    """

    replicas: int = option(int, static=True, least=1)
    temperature: Real = option(float, energy=True, above=0)
    final_temperature: Real = option(float, energy=True, above=0)
    schedule: Literal["linear", "geometric"] = option(str, "linear", static=True, choices=("linear", "geometric"))
    resample: Whole = option(int, 0, least=0)
    row_heating: Real = option(float, 0.0, least=0, below=4)

    skips_padding = sweeps_narrow = True

    def numbers_held(self, n: int, entries: int) -> int:
        return 8 * n * self.replicas

    def _defaults(self, scales: Scales, warm: bool) -> Defaults:
        """A spin glass freezes near twice its row norm. A warm start begins cooler, so as not to be forgotten."""
        xp, hot = scales.xp, self.temperature
        if hot is None:
            hot = (0.8 if warm else 1.6) * scales.typical_field
            hot = hot if self.final_temperature is None else xp.maximum(hot, self.final_temperature)
        return {
            "replicas": 4 * replicas_for_tiny(scales.n) if scales.dense else 32,
            "temperature": hot,
            "final_temperature": xp.minimum(xp.minimum(0.15 * scales.typical_field, scales.small_coupling), hot),
        }

    def _init(self, key: Array, couplings: Couplings, start: Array) -> State:
        norms = couplings.row_norms
        warmth = jnp.where(norms > 0, norms / scales_of(couplings).typical_field, 1) ** self.row_heating
        temperature, log_weights = jnp.asarray(self.temperature, start.dtype), jnp.zeros(start.shape[1], start.dtype)
        return State(couplings.narrow_chains(start), temperature, log_weights, jnp.int32(0), warmth)

    def _step(self, key: Array, couplings: Couplings, state: State, progress: Array) -> State:
        hot, cold = self.temperature, self.final_temperature
        if self.schedule == "linear":
            temperature = hot * (1 - progress) + cold * progress
        else:
            temperature = hot ** (1 - progress) * cold**progress
        temperature = temperature.astype(state.temperature.dtype)
        chains = couplings.refreshed(state.chains, state.steps)
        chains, energies = couplings.scored_sweep(chains, temperature, key, warmth=state.warmth)
        log_weights = state.log_weights + (energies.min() - energies) * (1 / temperature - 1 / state.temperature)

        def redraw(state: State) -> State:
            parents = _systematic_draw(noise.fold(key, 1), jax.nn.softmax(state.log_weights))
            return state._replace(chains=couplings.pick(state.chains, parents), log_weights=jnp.zeros_like(log_weights))

        swept = State(chains, temperature, log_weights, state.steps + 1, state.warmth)
        due = (self.resample > 0) & (swept.steps % jnp.maximum(self.resample, 1) == 0)
        return control.cond(due, redraw, lambda state: state, swept)

    def _sample(self, key: Array, couplings: Couplings, state: State) -> Array:
        return couplings.spins(state.chains)


def _systematic_draw(key: Array, shares: Array) -> Array:
    """As many indices as there are shares, each in proportion to its share, by evenly spaced marks."""
    count = len(shares)
    marks = (jnp.arange(count, dtype=shares.dtype) + noise.uniform(key, ())) / count
    method = "compare_all" if count <= 256 else "scan_unrolled"  # The first compiles sooner, but is quadratic.
    return jnp.minimum(jnp.searchsorted(jnp.cumsum(shares), marks, method=method), count - 1)
