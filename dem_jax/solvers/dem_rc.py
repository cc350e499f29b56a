"""DEM-RC, the paper's Riemannian descent with clipping.

Each step is F ← normalise(F - η project(G)), with G = (2/π) (Q / √(1 - X²)) F and X = FF' clipped to ±(1 - ε).
Here ε is `clip`, and η is `step_size` over the root mean square of the row norms of Q. The diagonal of Q is left out:
it only adds a constant, and clipping would give it enormous weight.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import optax
from jax import Array

from dem_jax.maths.base import Couplings
from dem_jax.maths.geometry import project, retract
from dem_jax.maths.objective import gradient
from dem_jax.solvers.base import Kernels, Solver, Tick, affordable_rounds, factor_floats, round_state
from dem_jax.solvers.model import Model
from dem_jax.solvers.options import FactorOptions, option


@dataclass(frozen=True, eq=False)
class Options(FactorOptions):
    step_size: float = option(None, "η, in units of one over the row norm", "traced", above=0)
    clip: float = option(0.1, "ε: X is clipped to ±(1 - ε)", "traced", least=1e-7, below=1)
    row_scaling: bool = option(None, "scale each row by its own norm; on if one row dwarfs the rest", "static")
    optimizer: Any = option(None, "an optax transformation to use in place of sgd(step_size)", "static")


class State(NamedTuple):
    factor: Array
    optimizer: Any


def resolve(model: Model, options: Options) -> Options:
    if options.optimizer is not None and not isinstance(options.optimizer, optax.GradientTransformation):
        raise TypeError(
            f"optimizer must be an optax transformation, such as optax.adam(0.05), not {options.optimizer!r}"
        )
    norms = model.row_norms[model.row_norms > 0]
    return options.filled(
        rank=options.start_rank or 10,
        steps=2000,
        replicas=1,
        rounds=affordable_rounds(model, 1000),
        step_size=min(0.3, 1.5 / (2 + model.stiffness)),
        row_scaling=bool(norms.max() > 3 * np.median(norms)),
    )


def _optimizer(options: Options) -> optax.GradientTransformation:
    return optax.sgd(options.step_size) if options.optimizer is None else options.optimizer


def init(couplings: Couplings, options: Options, key: Array, start: Array) -> State:
    return State(start, _optimizer(options).init(start))


def step(couplings: Couplings, options: Options, state: State, tick: Tick) -> State:
    factor = state.factor
    scaling = couplings.row_steps if options.row_scaling else 1 / couplings.scale
    slope = project(factor, gradient(couplings, factor, options.clip)) * (
        scaling / 2
    )  # The paper's 2/π is half of 4/π.
    update: Any
    update, optimizer = _optimizer(options).update(slope, state.optimizer, factor)
    if options.optimizer is not None:  # Plain SGD's update is tangent already.
        update = project(factor, update)
    return State(retract(factor, update), optimizer)


SOLVER = Solver(
    "dem_rc",
    "The paper's DEM with clipping. Fast and simple; within a few percent of the best.",
    Options,
    resolve,
    Kernels(init, step, round_state, factor=lambda state: state.factor),
    factor_floats,
)
