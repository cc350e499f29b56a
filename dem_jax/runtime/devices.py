"""Where each algorithm runs. Loops over single spins would crawl on an accelerator, so they stay on the CPU."""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import jax

from dem_jax.algorithms import Algorithm
from dem_jax.algorithms.builtin import Builtin
from dem_jax.core import forks
from dem_jax.runtime.session import usual_workers

Device: TypeAlias = Any  # `jax.Device`, which type checkers cannot use as a type.
DeviceChoice: TypeAlias = Device | Sequence[Device] | str | None


class Devices(NamedTuple):
    """The devices for algorithms that are only products, and those for everything else."""

    products: tuple[Device, ...]
    loops: tuple[Device, ...]

    def of(self, algorithm: Algorithm[Any]) -> tuple[Device, ...]:
        return self.loops if isinstance(algorithm, Builtin) and algorithm.flips_single_spins else self.products

    @property
    def default_workers(self) -> int:
        """One per device. A single CPU device runs calls from several threads at once, so there one per core."""
        if len(self.products) > 1 or not is_cpu(self.products[0]):
            return len(self.products)
        return usual_workers()


def is_cpu(device: Device) -> bool:
    return bool(device.platform == "cpu")


def choose(device: DeviceChoice) -> Devices:
    """The devices for a user's choice. With none, everything runs on the CPU, whatever JAX's default device is."""
    forks.check()
    try:
        cpus = tuple(filter(is_cpu, jax.local_devices(backend="cpu")))
    except RuntimeError:  # JAX_PLATFORMS leaves the CPU out.
        cpus = tuple(jax.local_devices())
    if device is None:
        return Devices(cpus, cpus)
    if isinstance(device, str):
        try:
            device = jax.local_devices(backend=device)
        except RuntimeError:
            raise ValueError(f"JAX has no {device!r} device here; it has {jax.local_devices()}") from None
    chosen = tuple(device) if isinstance(device, Sequence) else (device,)
    if not chosen or not all(isinstance(each, jax.Device) for each in chosen):
        raise TypeError(f"device must be a JAX device, a list of them, or a platform such as 'gpu', not {device!r}")
    return Devices(chosen, tuple(filter(is_cpu, chosen)) or cpus)
