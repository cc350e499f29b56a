"""What `device=` does with an accelerator. A CPU device poses as one, so all but the speed is checked."""

import hashlib
import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np
import on_accelerators
import pytest
from accelerator import k2000

from dem_jax import algorithms
from dem_jax.runtime import programs
from dem_jax.runtime.accelerators import Accelerators
from dem_jax.system.memory import is_out_of_memory

pytestmark = pytest.mark.xdist_group("accelerators")


@pytest.fixture(scope="module")
def posing():
    """Calls a check of `on_accelerators`."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), on_accelerators.set_up) as process:
        yield lambda check, *arguments: process.submit(on_accelerators.passes, check, *arguments).result()


@pytest.mark.thorough
@pytest.mark.parametrize("kind", on_accelerators.KINDS)
def test_auto(posing, kind):
    posing(on_accelerators.auto_runs_its_chain_there_and_is_as_good, kind)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "check",
    [
        on_accelerators.a_lattice_breeds_there_and_recombines_on_the_cpu,
        on_accelerators.only_the_best_distinct_samples_cross_to_the_host,
        on_accelerators.several_devices_share_the_replicas,
        on_accelerators.factors_run_side_by_side_and_the_best_one_is_returned,
        on_accelerators.counting_rows_run_there_and_other_rows_on_the_cpu,
        on_accelerators.exact_dem_and_a_users_algorithms_run_there,
        on_accelerators.a_warm_start_reaches_every_replica,
        on_accelerators.running_out_of_memory_gives_fewer_replicas_or_a_clear_error,
        on_accelerators.a_rank_sweep_shares_its_lanes,
        on_accelerators.the_cache_tells_devices_apart_and_keeps_their_programs,
        on_accelerators.several_cpu_devices_share_them_too_and_the_default_device_does_not_count,
    ],
)
def test_solve(posing, check):
    posing(check)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "check",
    [
        on_accelerators.the_sampler_and_the_command_take_a_device,
        on_accelerators.hydra_and_the_papers_scripts_take_a_device,
        on_accelerators.the_gpu_command_checks_and_times,
    ],
)
def test_other_ways_in(posing, check, tmp_path):
    posing(check, tmp_path)


@pytest.mark.parametrize(
    ("gibibytes", "n", "wanted", "expected"),
    [
        (60, 5000, 4096, 4096),
        (60, 5000, None, 1024),
        (60, 20_000, 4096, 1024),
        (60, 10**7, None, 32),
        (1, 10**6, None, 8),
    ],
)
def test_replicas_are_as_many_as_fill_a_device_and_fit_in_it(gibibytes, n, wanted, expected):
    assert Accelerators(1, gibibytes * 2**30).replicas(algorithms.sa(), n, 5 * n, wanted) == expected


def test_a_lack_of_memory_is_named_and_other_errors_pass():
    naming = Accelerators(1, 2**30).naming_a_lack_of_memory
    with pytest.raises(ValueError, match=r"a layout would go over .* 1\.0 GiB") as caught, naming("a layout"):
        raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
    assert not is_out_of_memory(caught.value)  # Or the command would speak of the host's memory.
    with pytest.raises(KeyError), naming("a layout"):
        raise KeyError


def test_the_best_distinct_samples_come_first():
    rng = np.random.default_rng(0)
    distinct, energies = rng.choice(np.array([-1, 1], np.int8), (40, 6)), np.array([3, -2, 0, -2, 5, 1], np.float32)
    copies = rng.permutation(np.repeat(np.arange(6), 4))
    mirrors, padding = (rng.choice(np.array([-1, 1], np.int8), shape) for shape in (24, (9, 24)))
    scored = programs.Scored(np.vstack([distinct[:, copies] * mirrors, padding]), energies[copies])
    spins, ranked = jax.jit(programs.rank)(scored, np.arange(8), 40)
    assert ranked.tolist() == [-2, -2, 0, 1, 3, 5, -2, -2]
    which = np.abs(distinct.T.astype(int) @ np.asarray(spins)[:40]).argmax(axis=0)
    assert sorted(which[:6]) == list(range(6)) and energies[which].tolist() == ranked.tolist()


@pytest.mark.thorough
def test_k2000_is_the_published_graph():
    """The digest is that of the weights in its authors' file."""
    weights = k2000.problem().quadratic.toarray()[np.triu_indices(2000, 1)]
    assert hashlib.sha256(np.packbits(weights > 0)).hexdigest().startswith("ee3219b346ecb722")
