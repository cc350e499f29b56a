"""The instances that the settings list, and the peers that suit each."""

from pathlib import Path
from typing import Any, NamedTuple

from support import highs_alone, peers
from support.instances import Instance
from support.specialists import SPECIALISTS

from dem_jax.model.problem import is_plain

PROOFS, PARTITIONS, OTHER = "proofs", "partitions", "other"


class Entry(NamedTuple):
    """An instance by name. In the family of proofs, the task is to prove its optimum."""

    name: str
    family: str
    is_tuned: bool

    @property
    def is_proof(self) -> bool:
        return self.family == PROOFS


def entries(settings: dict[str, Any]) -> list[Entry]:
    """Family by family. Those that `instances` names are searched, or proven if the proofs are the only family."""
    halves = {True: settings["tuned"], False: settings["reported"]}
    families = list(dict.fromkeys([*settings["reported"], *settings["tuned"]]))
    if unknown := set(settings["families"] or ()) - set(families):
        raise SystemExit(f"there is no family {unknown.pop()}; choose from {', '.join(families)}")
    listed = [
        Entry(str(name), family, is_tuned)
        for family in settings["families"] or families
        for is_tuned, half in halves.items()
        for name in half.get(family, ())
    ]
    if not settings["instances"]:
        return listed
    known = {each.name: each for each in listed if not each.is_proof or settings["families"] == [PROOFS]}
    family = PROOFS if settings["families"] == [PROOFS] else OTHER
    return [known.get(str(name), Entry(str(name), family, False)) for name in settings["instances"]]


def mixed_entries(folder: str | None) -> list[Entry]:
    """The folder's models with continuous variables."""
    paths = sorted(Path(folder, "mixed").glob("*.gz")) if folder else []
    return [Entry(str(path), "mixed models", is_tuned=True) for path in paths]


def peers_for(entry: Entry, instance: Instance, chosen: list[str]) -> list[str]:
    problem = instance.problem
    if entry.is_proof:
        return ["scip_proof"] * ("scip" in chosen)
    if not is_plain(problem) or entry.family == "general models":
        suited = {"scip"}
    elif problem.constraints:
        suited = {"highs", "cp_sat"} if problem.quadratic.nnz <= highs_alone.MOST_PRODUCTS else set()
        suited |= {"metis"} if entry.family == PARTITIONS else {"scipy_faq"} if instance.matrices else set()
    else:
        suited = {name for name in peers.PEERS if peers.applies(name, problem)}
    return [name for name in chosen if name in suited]


def check_peers(chosen: list[str]) -> None:
    known = [*peers.PEERS, *(name for name in SPECIALISTS if name != "scip_proof")]
    if unknown := set(chosen) - set(known):
        raise SystemExit(f"there is no peer {unknown.pop()}; choose from {', '.join(known)}")
