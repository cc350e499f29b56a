"""Write the docs' tables. They come from one small archive of the runs, which is kept with the docs.

A page marks the place of a table by `<!-- benchmark: NAME -->` and `<!-- end -->`.
"""

import gzip
import json
import re
from collections import Counter
from dataclasses import asdict
from pathlib import Path
from typing import Any

from support import tables

from benchmarking import figures, reports, suite
from benchmarking.standings import Standing, standings_of
from dem_jax.runs import Run
from dem_jax.system.files import write_atomically

ARCHIVE = Path("docs", "records", "benchmark.json.gz")
PAGES = ("README.md", "docs/benchmarks.md", "docs/results.md")
SIDES = [("auto", start) for start in ("cold", "warm", "compiled")]
WHOLE = ("auto", "warm")
DPI = 130
_BLOCK = re.compile(r"(<!-- benchmark: (.+?) -->\n).*?(<!-- end -->)", re.DOTALL)


def archive(cells: list[Run], settings: dict[str, Any], root: Path) -> None:
    """Without the answers themselves, which take most of the room."""
    kept = [asdict(cell) for cell in cells]
    for numbers in (cell["numbers"] for cell in kept):
        numbers.pop("x", None)
        if "trace" in numbers:
            numbers["trace"] = [(float(f"{seconds:.4g}"), value) for seconds, value in numbers["trace"]]
    lists = {key: settings[key] for key in ("tuned", "reported", "families", "instances", "plotted")}
    (root / ARCHIVE).parent.mkdir(parents=True, exist_ok=True)
    write_atomically(root / ARCHIVE, gzip.compress(json.dumps({"settings": lists, "runs": kept}).encode(), mtime=0))


def _archived(root: Path) -> tuple[list[Run], list[Standing], dict[str, Any]]:
    content = json.loads(gzip.decompress((root / ARCHIVE).read_bytes()))
    cells = [Run(**each) for each in content["runs"]]
    return cells, standings_of(suite.entries(content["settings"]), cells, SIDES), content["settings"]


def rewritten(root: Path) -> dict[Path, str]:
    """Each page, with the tables that the archive gives."""
    cells, standings, _ = _archived(root)
    blocks = _blocks(cells, standings)
    pages = (root / page for page in PAGES)
    return {
        page: _BLOCK.sub(lambda found: f"{found[1]}\n{blocks[found[2]]}\n{found[3]}", page.read_text())
        for page in pages
    }


def write(root: Path) -> None:
    for page, text in rewritten(root).items():
        write_atomically(page, text.encode())
    (_, standings, settings), folder = _archived(root), root / "docs" / "figures"
    plotted = [each for each in standings if each.entry.name in settings["plotted"] and not each.entry.is_proof]
    figures.leads([each for each in standings if not each.entry.is_tuned], SIDES).savefig(folder / "leads.png", dpi=DPI)
    figures.gap_against_time(plotted or standings[:4], [WHOLE]).savefig(folder / "gap_against_time.png", dpi=DPI)


def _blocks(cells: list[Run], standings: list[Standing]) -> dict[str, str]:
    halves = {tuned: [each for each in standings if each.entry.is_tuned == tuned] for tuned in (False, True)}
    rows = {
        "not tuned on": reports.families(halves[False], SIDES, WHOLE),
        "tuned on": reports.families(halves[True], SIDES, WHOLE),
        "speed": reports.speed(standings, SIDES),
        "quality": reports.quality(standings, WHOLE),
        "losses": reports.losses(standings, SIDES, WHOLE),
    }
    rows |= {cell.config["measurement"]: cell.numbers["rows"] for cell in cells if "measurement" in cell.config}
    by_instance = (
        f"## {family[0].upper()}{family[1:]}\n\n{tables.markdown(list(reports.instances(own, SIDES, WHOLE.__eq__)))}"
        for family, own in reports.by_family(standings).items()
    )
    texts = {"instances": "\n".join(by_instance), "provenance": _provenance(cells)}
    return texts | {name: tables.markdown(list(each)) for name, each in rows.items()}


def _provenance(cells: list[Run]) -> str:
    places = Counter((cell.numbers["commit"], cell.numbers["machine"]) for cell in cells)
    lines = [f"- {count:,} runs at commit {commit}, on {machine}." for (commit, machine), count in places.items()]
    versions = {f"Python {cell.versions['python']} and JAX {cell.versions['jax']}" for cell in cells}
    packages = sorted({cell.numbers["package"] for cell in cells if "package" in cell.numbers})
    return "\n".join([*lines, f"- {'; '.join(sorted(versions))}.", f"- The peers: {', '.join(packages)}.", ""])
