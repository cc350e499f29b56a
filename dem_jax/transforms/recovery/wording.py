"""Recovered constraints in words."""

from collections import Counter

import numpy as np

from dem_jax.transforms.slack import WithoutSlack


def in_words(recovered: WithoutSlack) -> str:
    """Such as "40 one-hot rows that form a permutation, on 400 of 400 variables"."""
    rows, found = recovered.problem.constraints, recovered.original.constraints
    assert found is not None
    kinds: Counter[str] = Counter()
    if rows:
        lengths, sums, sizes = np.diff(rows.matrix.indptr), rows.matrix.sum(axis=1), abs(rows.matrix).sum(axis=1)
        of_ones, is_equality = (sums == lengths) & (sizes == lengths), rows.lower == rows.upper
        implies = (lengths == 2) & (sums == 0) & (rows.upper == 0)
        cases = [of_ones & is_equality & (rows.upper == 1), of_ones & is_equality, is_equality, implies]
        kinds.update(np.select(cases, ["one-hot", "choose-k", "equality", "implication"], "inequality").tolist())
    parts = [f"{count:,} {kind} row{'s' * (count > 1)}" for kind, count in kinds.most_common()]
    if rows and set(kinds) == {"one-hot"} and (lengths == len(rows) / 2).all() and rows.matrix.sum(axis=0).max() == 2:
        parts[0] += " that form a permutation"
    if slack := recovered.original.n - recovered.problem.n:
        parts.append(f"{slack:,} slack bit{'s' * (slack > 1)}")
    return f"{', '.join(parts)}, on {len(np.unique(found.matrix.indices)):,} of {recovered.original.n:,} variables"
