"""Measure one part of the library beside its reference, and write a table. Run nothing else meanwhile.

python experiments/measure.py what=kernels folder=PATH
"""

from pathlib import Path

import hydra
from measurements import batches, clusters, heuristics, paper_methods, parts, releases, speed, starting
from omegaconf import DictConfig
from support import schema, tables

from dem_jax import runs

MEASUREMENTS = {
    "kernels": speed.kernels,
    "scale": speed.scale,
    "reading": speed.reading,
    "one_model": starting.one_model,
    "dense_array": starting.dense_array,
    "many_models": starting.many_models,
    "first_second": starting.first_second,
    "loading": starting.loading,
    "whole_process": starting.whole_process,
    "padding": starting.padding,
    "large_limit": starting.large_limit,
    "start_up": starting.loading,  # Its released name.
    "sweep": speed.sweep,
    "batch": batches.batch,
    "cluster": clusters.cluster,
    "parts": parts.parts,
    "sparse_sweep": parts.sparse_sweep,
    "release": releases.release,
    "forms": releases.forms,
    "quality": paper_methods.quality,
    "exact": paper_methods.exact,
    "bounds": paper_methods.bounds,
    "scs": paper_methods.against_scs,
    "baselines": heuristics.baselines,
    "reach": heuristics.reach,
    "annealed": heuristics.annealed,
    "ablation": heuristics.ablation,
    "optima": heuristics.optima,
}


@hydra.main(config_path="../conf", config_name="measure", version_base="1.3")
def main(config: DictConfig) -> None:
    settings = schema.plain(config)
    what, out = settings.pop("what"), Path(settings.pop("out"))
    names = [what] if isinstance(what, str) else what
    if unknown := set(names) - set(MEASUREMENTS):
        raise SystemExit(f"there is no measurement {unknown.pop()}; choose from {', '.join(MEASUREMENTS)}")
    errors = []
    for name in names:
        run = runs.cell(out / "runs", settings | {"what": name}, lambda: {"rows": list(MEASUREMENTS[name](settings))})  # noqa: B023
        if run.error:
            errors.append(f"{name}: {run.error}")
        else:
            tables.save(run.numbers["rows"], out / name)
    if errors:
        raise SystemExit("\n".join(errors))


if __name__ == "__main__":
    main()
