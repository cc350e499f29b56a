import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from dem_jax.maths.host import ask_host


@pytest.mark.parametrize("has_buffer_callback", [True, False])
def test_each_lane_gets_its_own_answer_or_its_default(has_buffer_callback, monkeypatch):
    if not has_buffer_callback:
        monkeypatch.setitem(sys.modules, "jax.experimental.buffer_callback", None)

    def ask(matrix):
        otherwise = {"total": jnp.float32(-1), "top": jnp.zeros(3, int)}
        return ask_host(matrix[0, 0] > 0, lambda q: {"total": q[0].sum(), "top": q[0][0]}, (matrix, None), otherwise)

    found = jax.jit(jax.vmap(ask))(jnp.arange(18.0).reshape(3, 2, 3))
    assert found["total"].tolist() == [-1, 51, 87]
    assert found["top"].tolist() == [[0, 0, 0], [6, 7, 8], [12, 13, 14]]


def test_a_call_makes_no_jax_array_which_could_wait_for_the_thread_that_it_runs_on():
    def count(_):
        return sum(array.shape == (301, 299) for array in jax.live_arrays())

    ask = jax.jit(lambda x: ask_host(x > 0, count, jnp.full((301, 299), x), jnp.int32(-1)))
    assert ask(np.float32(1)) == 0
