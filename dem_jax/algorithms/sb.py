"""Simulated bifurcation, by Goto et al. (2021)."""

from typing import Literal, NamedTuple

import jax.numpy as jnp
from jax import Array

from dem_jax.algorithms.builtin import Builtin, Defaults, Real, algorithm, replicas_for_tiny
from dem_jax.kernels import noise
from dem_jax.kernels.base import Chains, Couplings
from dem_jax.maths.rounding import signs
from dem_jax.model.options import option
from dem_jax.model.scales import Scales


class State(NamedTuple):
    position: Array
    velocity: Array
    pressure: Array
    chains: Chains | None  # the signs of the position, in discrete mode
    progress: Array
    steps: Array
    options: "sb | None" = None


@algorithm
class sb(Builtin[State]):
    """Simulated bifurcation. The strongest on large dense problems.

        y ← y - dt (p x + c Q f(x)),  x ← x + dt y,  with inelastic walls at ±1

    The pressure p falls from 1 to 0. The equation printed in the paper is linear and diverges, so it is not used.
    Options left at None follow from Q.

    In the paper, this takes the place of Equation 5.

    Args:
        replicas: independent searches.
        mode: f is the sign if discrete, and the identity if ballistic.
        step_size: dt.
        coupling: c, in units of one over the row's norm.
        control: A. Each spin's p falls slower by the factor 1 - A x², so that spins at a wall stay mobile.
        amplitude: how far out x starts along the starting spins.

    Returns:
        An algorithm whose state has x as `position`, (n, replicas), and whose samples are its signs.

    Example:
        >>> import jax, jax.numpy as jnp
        >>> from dem_jax import algorithms
        >>> method = algorithms.sb(mode="ballistic")
        >>> float(algorithms.run(method, jax.random.key(0), 1 - jnp.eye(6), steps=100).energy)
        -6.0
    """

    replicas: int = option(int, static=True, least=1)
    mode: Literal["discrete", "ballistic"] = option(str, "discrete", static=True, choices=("discrete", "ballistic"))
    step_size: Real = option(float, above=0)
    coupling: Real = option(float, above=0)
    control: Real = option(float, least=0, below=1)
    amplitude: Real = option(float, least=0)

    def default_steps(self, n: int) -> int:
        return 2000

    def numbers_held(self, n: int, entries: int) -> int:
        return 8 * n * self.replicas

    def _defaults(self, scales: Scales, warm: bool) -> Defaults:
        discrete = self.mode == "discrete"
        coupling = (0.5 if discrete else 0.55) if self.coupling is None else self.coupling
        limit = 1.35 if discrete else 1.66  # The scheme is stable while dt² (1 + c λ) < 4.
        dense_replicas = 2 if discrete else 8
        return {
            "replicas": (dense_replicas if scales.dense else 32) * replicas_for_tiny(scales.n),
            "step_size": scales.xp.minimum(1.25, limit / scales.xp.sqrt(1 + coupling * scales.stiffness)),
            "coupling": coupling,
            "control": 0.0 if discrete else 0.25,
            "amplitude": 1.0 if warm else 0.05,
        }

    def _init(self, key: Array, couplings: Couplings, start: Array) -> State:
        amplitude = jnp.minimum(self.amplitude, 1)
        return State(
            position=amplitude * start,
            velocity=0.2 * noise.uniform(key, start.shape).astype(start.dtype) - 0.1,
            pressure=jnp.full_like(start, 1 - 0.5 * amplitude**2),  # A start further out belongs later in the schedule.
            chains=couplings.chains(start) if self.mode == "discrete" else None,
            progress=jnp.zeros((), start.dtype),
            steps=jnp.int32(0),
        )

    def _step(self, key: Array, couplings: Couplings, state: State, progress: Array) -> State:
        position, chains = state.position, state.chains
        share_of_the_rest = jnp.clip((progress - state.progress) / jnp.maximum(1 - state.progress, 1e-9), 0, 1)
        pressure = state.pressure * (1 - share_of_the_rest * (1 - self.control * position**2))
        if chains is None:
            fields = couplings.coarse_matmul(position)
        else:
            chains = couplings.refreshed(couplings.move(chains, signs(position)), state.steps)
            fields = couplings.fields(chains)
        force = pressure * position + self.coupling * couplings.row_steps * fields
        velocity = state.velocity - self.step_size * force
        position = position + self.step_size * velocity
        velocity = jnp.where(jnp.abs(position) > 1, 0, velocity)
        return State(jnp.clip(position, -1, 1), velocity, pressure, chains, progress, state.steps + 1)

    def _sample(self, key: Array, couplings: Couplings, state: State) -> Array:
        return signs(state.position)
