import pytest

from dem_jax.search.agreement import Agreement


@pytest.mark.parametrize(
    ("ends", "incumbent", "lead"),
    [([5, 5, 5], 5, 3), ([7, 6, 5, 5, 5], 5, 1), ([5, 7, 5, 5, 5], 5, 3), ([5, 5, 5], 4, -3)],
)
def test_runs_that_end_elsewhere_count_against_an_answer(ends, incumbent, lead):
    agreement = Agreement()
    for value in ends:
        agreement.add((0.0, value))
    assert agreement.lead_of((0.0, incumbent)) == lead
