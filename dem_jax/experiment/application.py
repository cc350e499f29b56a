"""One solve, saved as a run; or with --multirun, a sweep."""

import argparse
import sys
from pathlib import Path

import hydra
from hydra.core.config_search_path import ConfigSearchPath
from hydra.core.plugins import Plugins
from hydra.plugins.search_path_plugin import SearchPathPlugin
from omegaconf import DictConfig

from dem_jax.experiment import overrides, schema
from dem_jax.experiment.cells import solve_cell

CONFIGS = Path(__file__).with_name("conf")


class PackagedConfigs(SearchPathPlugin):
    """They come after the user's own, which can so build on them or replace them."""

    def manipulate_search_path(self, search_path: ConfigSearchPath) -> None:
        search_path.append("dem_jax", f"file://{CONFIGS}")


def task(config: DictConfig) -> None:
    home = hydra.utils.get_original_cwd()
    if home not in sys.path:  # A launcher's worker must find the user's modules.
        sys.path.append(home)
    overrides.check_that_all_are_read(config)
    settings = schema.plain(config)
    store, reuse_old = Path(home, settings.pop("store")), settings.pop("reuse_old", False)
    run = solve_cell(store, settings, reuse_old=reuse_old, home=home)
    if run.error:
        raise RuntimeError(run.error)  # Hydra runs a sweep's other cells before it reports this.
    print(f"objective {run.numbers['objective']:.15g} ({run.numbers['stop_reason']}, {run.numbers['seconds']:.2f} s)")


def main(configs: Path = Path("conf")) -> None:
    """The user's configs are in the folder that --config-dir names, or else in `configs` if that exists."""
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    parser.add_argument("--config-dir", "-cd", type=Path, default=configs)
    own = parser.parse_known_args()[0].config_dir
    sys.argv[1:] = overrides.left_to_each_cell(sys.argv[1:])
    schema.register()
    Plugins.instance().register(PackagedConfigs)
    hydra.main(str(own.resolve() if own.is_dir() else CONFIGS), "solve", version_base="1.3")(task)()
