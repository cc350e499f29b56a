"""Describe the public interface as plain data. At a release, `python tests/interface.py` prints the file to store."""

import argparse
import dataclasses
import inspect
import json
import sys
from pathlib import Path

import hydra

import dem_jax
from dem_jax.cli import arguments

ROOT = Path(__file__).parent.parent


def parameters(function):
    """Each parameter as Python prints it, without its annotation, and with a star if it is keyword-only."""
    listed = inspect.signature(function).parameters.values()
    return ["*" * (p.kind is p.KEYWORD_ONLY) + str(p.replace(annotation=p.empty)) for p in listed]


def signatures():
    found = {}
    for module in [dem_jax, *(getattr(dem_jax, name) for name in dem_jax._MODULES)]:
        for name in module.__all__:
            found[f"{module.__name__}.{name}"] = parameters(getattr(module, name))
    for kind in (dem_jax.Problem, dem_jax.Result, dem_jax.DEMSampler):
        for name, member in vars(kind).items():
            if not name.startswith("_") and (inspect.isfunction(member) or hasattr(member, "__get__")):
                found[f"{kind.__name__}.{name}"] = parameters(member) if inspect.isfunction(member) else []
    return found


def flags():
    (commands,) = (
        action for action in arguments.build_parser()._actions if isinstance(action, argparse._SubParsersAction)
    )
    return {
        name: [word for action in parser._actions for word in action.option_strings or [action.dest]]
        for name, parser in commands.choices.items()
    }


def configs():
    """Each file in conf/ and each choice of problem and solver, composed."""
    from omegaconf import OmegaConf
    from support import schema

    schema.register()
    found = {}
    with hydra.initialize_config_dir(str(ROOT / "conf"), version_base="1.3"):
        for path in sorted((ROOT / "conf").glob("*.yaml")):
            found[path.stem] = sorted(OmegaConf.to_container(hydra.compose(path.stem)))
        for group in ("problem", "solver"):
            for path in sorted((ROOT / "conf" / group).glob("*.yaml")):
                composed = hydra.compose("solve", [f"{group}={path.stem}"])
                found[f"{group}={path.stem}"] = OmegaConf.to_container(composed[group])
    return found


def solver_options():
    constant = dem_jax.from_qubo({})
    names = dem_jax.DEMSampler().properties["solvers"]
    return {name: sorted(dem_jax.solve(constant, name).options) for name in names}


def describe():
    sweep = dem_jax.rank_sweep.__annotations__["return"]
    return {
        "signatures": signatures(),
        "members": {"RankSweep": [field.name for field in dataclasses.fields(sweep)]},
        "flags": flags(),
        "options": solver_options(),
        "configs": configs(),
    }


if __name__ == "__main__":
    sys.path.insert(0, str(ROOT / "experiments"))
    parts = [
        f'"{part}": {{\n'
        + ",\n".join(f" {json.dumps(key)}: {json.dumps(value)}" for key, value in content.items())
        + "\n}"
        for part, content in describe().items()
    ]
    print("{\n" + ",\n".join(parts) + "\n}")
