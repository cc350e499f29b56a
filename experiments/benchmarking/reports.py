"""The benchmark's tables. `whole` is the side whose runs went on to the limit, and so give our value."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from statistics import median_high
from typing import Any

import numpy as np

from benchmarking.standings import Side, Standing, counts_from_launch

Row = list[Any]
MUCH_LATER = 1.5
LATER = ["later on", f"over {MUCH_LATER}× later on"]
NAMES = {"dwave_sa": "dwave-samplers", "dwave_tabu": "dwave-samplers", "openjij": "OpenJij", "openjij_sqa": "OpenJij"}
NAMES |= {"qaia": "QAIA", "torch_sb": "simulated-bifurcation", "highs": "HiGHS", "cp_sat": "CP-SAT", "scip": "SCIP"}
NAMES |= {"scip_proof": "SCIP", "metis": "METIS", "scipy_faq": "SciPy"}


def times(ratio: float | None) -> str:
    if ratio is None:
        return ""
    return (f"{ratio:,.0f}×" if ratio >= 10 else f"{ratio:.{1 if ratio >= 1 else 2}f}×") if ratio else "not reached"


def with_spread(seconds: list[float]) -> str:
    """The median, and the range over the seeds."""
    least, middle, most = (
        f"{each:.2g}" if each < 9.95 else "never" if each == math.inf else f"{each:.0f}"
        for each in (min(seconds), median_high(seconds), max(seconds))
    )
    return middle if least == most else f"{middle} ({least}–{most})"


def _number(value: float | None) -> str:
    return "none" if value is None or math.isinf(value) else f"{value + 0.0:.10g}"


def _count(verdicts: Iterable[object]) -> str:
    truths = [bool(each) for each in verdicts]
    return f"{sum(truths)} of {len(truths)}" if truths else ""


def _later(leads: list[float]) -> list[str]:
    """The columns that `LATER` names."""
    return [_count(ratio * factor < 1 for ratio in leads) for factor in (1, MUCH_LATER)]


def ratios(standings: Iterable[Standing], side: Side) -> list[float]:
    return [ratio for each in standings if (ratio := each.sooner(side)) is not None]


def _geometric_mean(values: list[float]) -> float | None:
    return float(np.exp(np.mean(np.log(values)))) if values else None


def _gaps(standings: list[Standing], side: Side) -> list[str]:
    """The mean and the worst. Beating the best known value on one instance does not make up for a miss on another."""
    gaps = [max(each.gap(each.value(side)), 0) for each in standings]
    return [f"{np.mean(gaps):.4f}%", f"{max(gaps):.3f}%"] if gaps else ["", ""]


def _is_gset(standing: Standing) -> bool:
    name = standing.entry.name
    return name[0] == "G" and name[1:].isdigit() and standing.known is not None and not standing.entry.is_proof


def by_family(standings: list[Standing]) -> dict[str, list[Standing]]:
    families = dict.fromkeys(each.entry.family for each in standings)
    return {family: [each for each in standings if each.entry.family == family] for family in families}


def _halves(standings: list[Standing]) -> dict[str, list[Standing]]:
    searches = [each for each in standings if not each.entry.is_proof]
    halves = {"tuned": [each for each in searches if each.entry.is_tuned]}
    halves |= {"reported": [each for each in searches if not each.entry.is_tuned], "all": searches}
    return {name: half for name, half in halves.items() if half}


def summary(standings: list[Standing], sides: list[Side], is_whole: Callable[[Side], bool]) -> Iterator[Row]:
    """Over the searches, start by start."""
    values = ["as good as the best peer", "better", "mean Gset gap", "worst"]
    yield ["solver", "start", "instances", *values, "sooner", *LATER]
    for side in sides:
        for name, half in _halves(standings).items():
            verdicts, leads = [each.verdict(side) for each in half if each.peers], ratios(half, side)
            at_the_limit = [verdicts.count("better"), *_gaps(list(filter(_is_gset, half)), side)]
            row = [*side, name, _count(each != "worse" for each in verdicts)]
            row += [*(at_the_limit if is_whole(side) else [""] * 3), times(_geometric_mean(leads))]
            yield [*row, *_later(leads)]


def speed(standings: list[Standing], sides: list[Side]) -> Iterator[Row]:
    """The part of `summary` that is about time."""
    halves = _halves(standings)
    yield ["start", "sooner", "on those tuned on", "on the others", *LATER]
    for side in sides:
        means = (_geometric_mean(ratios(halves.get(name, []), side)) for name in ("all", "tuned", "reported"))
        yield [side[1], *map(times, means), *_later(ratios(halves["all"], side))]


def families(standings: list[Standing], sides: list[Side], whole: Side) -> Iterator[Row]:
    starts = [f"sooner: {sides[0][1]}", *(start for _, start in sides[1:])]
    yield ["family", "strongest peers", "better", "equal", "worse", *starts, f"{whole[1]}, later on"]
    for family, own in by_family(standings).items():
        rivals = (each.rival(whole) for each in own if each.goal is not None or each.entry.is_proof)
        winners = Counter(NAMES[peer[0]] for peer in rivals if peer)
        verdicts = Counter(each.verdict(whole) for each in own)
        row = [family, ", ".join(name for name, _ in winners.most_common(2))]
        row += [str(verdicts[each]) for each in ("better", "equal", "worse")]
        row += [times(_geometric_mean(ratios(own, side))) for side in sides]
        yield [*row, _count(ratio < 1 for ratio in ratios(own, whole))]


def quality(standings: list[Standing], whole: Side) -> Iterator[Row]:
    """Beside the best known values. Only where all gaps are small does their mean tell anything."""
    yield ["family", "at the best known value", "mean gap", "worst", "worst on"]
    known = [each for each in standings if each.known is not None and not each.entry.is_proof]
    for family, own in by_family(known).items():
        worst = max(own, key=lambda each: each.gap(each.value(whole)))
        gaps = ["", "no answer"] if math.isinf(worst.value(whole)) else _gaps(own, whole)
        reached = _count(each.has_best_known(whole) for each in own)
        yield [family, reached, *gaps, "" if worst.has_best_known(whole) else worst.entry.name]


def losses(standings: list[Standing], sides: list[Side], whole: Side) -> Iterator[Row]:
    """Where we end behind a peer, or are much later than it at our quickest start."""
    yield ["instance", "family", "ours", "best peer", "which", f"{sides[-1][1]}, s", "peer, s"]
    for each in standings:
        peer = each.rival(sides[-1])
        if peer and (each.verdict(whole) == "worse" or MUCH_LATER * (each.sooner(sides[-1]) or 1) < 1):
            values = [_number(each.value(whole)), _number(each.goal), peer[0]]
            seconds = [with_spread([median_high(each.times(side))]) for side in (sides[-1], peer)]
            yield [each.entry.name, each.entry.family, *values, *seconds]


def instances(standings: list[Standing], sides: list[Side], is_whole: Callable[[Side], bool]) -> Iterator[Row]:
    has_peers, valued = any(each.peers for each in standings), [side for side in sides if is_whole(side)]
    label = {side: side[1] if len({solver for solver, _ in sides}) == 1 else ", ".join(side) for side in sides}
    header = [
        "instance",
        "tuned on",
        "n",
        "best known",
        *(label[side] if len(valued) > 1 else "ours" for side in valued),
    ]
    if has_peers:
        timings = (each for side in sides for each in (f"{label[side]}, s", "peer, s", "sooner"))
        yield [*header, "best peer", "which", *timings]
    else:
        yield header + [f"{label[side]}, s to the best known" for side in sides]
    for each in standings:
        row = [
            each.entry.name,
            "yes" * each.entry.is_tuned,
            f"{each.n}",
            "" if each.known is None else _number(each.best),
        ]
        row += [_number(each.value(side)) for side in valued]
        if not has_peers:
            yield row + [with_spread(each.times(side)) for side in sides]
            continue
        rivals = {side: each.rival(side) for side in sides}
        names = dict.fromkeys(peer[0] for peer in rivals.values() if peer and each.goal is not None)
        row += [_number(each.goal if names else None), ", ".join(names)]
        for side, peer in rivals.items():
            seconds = [with_spread(each.times(one, counts_from_launch(side))) if one else "" for one in (side, peer)]
            row += [*seconds, times(each.sooner(side))]
        yield row
