"""The default: a plan made of the other solvers, chosen from the problem's structure.

Spins that one coupling decides are merged away, and what is left is enumerated if it is tiny. A sparse problem then
gets annealed DEM, whose roundings seed a population annealer, with fusion after each. The lower the degree, the more
of the time goes to DEM. A dense problem gets bifurcation, the population annealer and tabu search in a chain;
bifurcation leads on large problems whose couplings have mixed signs, and tabu on the rest. Where the coefficients
span a wide range, as penalties do, the annealer ends colder and a sparse problem gets tabu search too.
"""

from dataclasses import dataclass
from typing import Any

from dem_jax import solvers
from dem_jax.solvers import options as common
from dem_jax.solvers.base import Plan, Solver, Stage
from dem_jax.solvers.model import Model
from dem_jax.solvers.options import option

Recipe = list[tuple[str, Any, float, dict[str, Any]]]
"""For each stage: the solver, where it starts, its share of the time, and its options in the first round."""


@dataclass(frozen=True, eq=False)
class Options(common.Options):
    steps: int = option(None, "length of the first stage; the others follow it, and rounds do not grow", least=0)
    polish: bool = option(True, "finish every sample by one-flip descent")
    fuse: bool = option(None, "fold the samples into the best by cluster fusion; on where the degree is low")
    rank: int = option(None, "columns of the factor in the DEM stage", least=1)
    rounds: int = option(None, "roundings of each factor in the DEM stage", least=1)


def _annealing(model: Model, steps: int, hot: float, cold: float) -> dict[str, Any]:
    ends = {"temperature": hot * model.typical_field, "final_temperature": cold}
    return {"steps": steps, "schedule": "geometric", "resample": 20, **ends}


def _cold(model: Model) -> float:
    return min(0.3 * model.typical_field, model.small_coupling)


def _sparse_recipe(model: Model, options: Options) -> Recipe:
    dem = 0.85 if model.degree <= 4.5 else 0.2
    cold = _cold(model)
    recipe: Recipe = [
        ("dem_annealed", "fresh", dem, {"steps": int(350 * dem), "rank": options.rank, "rounds": options.rounds}),
        ("sa", "previous", 1 - dem, _annealing(model, int(200 * (1 - dem)), 0.7 if dem > 0.5 else 1.0, cold)),
    ]
    if cold < 0.1 * model.typical_field and model.n <= 20_000:
        recipe.append(("tabu", "best", 0.3, {"steps": 30}))
    return recipe


def _is_large_glass(model: Model) -> bool:
    """Whether the problem is dense and large, with couplings of mixed signs."""
    return model.dense and model.n >= 500 and model.mixed_signs


def _dense_recipe(model: Model, options: Options) -> Recipe:
    replicas = {"replicas": 8 * options.workers}
    if _is_large_glass(model):
        return [
            ("sb", "fresh", 0.65, {"steps": 130, "mode": "ballistic"}),
            ("sa", "previous", 0.15, _annealing(model, 80, 0.8, 0.4 * model.typical_field) | replicas),
            ("tabu", "previous", 0.2, {"steps": 40}),
        ]
    return [
        ("sb", "fresh", 0.15, {"steps": 120, "mode": "ballistic"}),
        ("sa", "previous", 0.2, _annealing(model, 60, 1.3, _cold(model)) | replicas),
        ("tabu", "previous", 0.65, {"steps": 100}),
    ]


def _recipe(model: Model, options: Options) -> Recipe:
    return (_dense_recipe if model.dense else _sparse_recipe)(model, options)


def resolve(model: Model, options: Options) -> Options:
    return options.filled(fuse=model.degree < 30 and not model.dense)


def plan(model: Model, given: Options) -> Plan:
    options, recipe = resolve(model, given), _recipe(model, given)
    shared = {name: getattr(options, name) for name in ("workers", "polish", "fuse", "replicas")}
    stages = []
    for name, start, share, settings in recipe:
        solver = solvers.get(name)
        steps = settings["steps"]
        if options.steps is not None:
            steps = steps * options.steps // recipe[0][3]["steps"]
        settings = settings | {key: value for key, value in shared.items() if value is not None} | {"steps": steps}
        stages.append(Stage(solver, solver.resolve(model, solver.options.parse(settings, name)), start, share))
    work = model.entries / 30 if model.dense else model.entries + 4 * model.n
    rounds = 1 if given.steps is not None or work > 5e6 else 2 if work > 5e5 else 3
    # Long runs of ballistic bifurcation fall into a few attractors, so there many short ones do better.
    longest = max(3, model.n / 700) if _is_large_glass(model) else max(9, model.n / 20)
    return Plan(tuple(stages), rounds + (rounds == 3 and _is_large_glass(model)), longest)


SOLVER = Solver(
    "auto",
    "Chooses and chains the others from the problem's structure. Start here.",
    Options,
    resolve,
    plan=plan,
    presolves=True,
)
