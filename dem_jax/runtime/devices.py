"""Where each algorithm runs. Scalar searches would crawl on an accelerator, so they stay on the CPU."""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import jax

from dem_jax.kernels import forms
from dem_jax.runtime.accelerators import Accelerators
from dem_jax.runtime.loading import usual_workers
from dem_jax.system import forks
from dem_jax.system.memory import memory_bytes

Device: TypeAlias = Any  # `jax.Device`, which type checkers cannot use as a type.
DeviceChoice: TypeAlias = Device | Sequence[Device] | str | None


class Devices(NamedTuple):
    """The user's devices, and the CPUs for what cannot run on those. Without accelerators they are the same."""

    chosen: tuple[Device, ...]
    cpus: tuple[Device, ...]

    @property
    def accelerators(self) -> Accelerators | None:
        if is_cpu(self.chosen[0]):
            return None
        return Accelerators(len(self.chosen), min(map(memory_of, self.chosen)))

    @property
    def default_workers(self) -> int:
        """One per CPU device. A single one runs calls from several threads at once, so there one per core."""
        for_cpus = len(self.cpus) if len(self.cpus) > 1 else usual_workers()
        return max(for_cpus, len(self.chosen))


def is_cpu(device: Device) -> bool:
    return bool(device.platform == "cpu")


def form_on(device: Device) -> forms.Form:
    return forms.form_on_cpu() if is_cpu(device) else "array"


def memory_of(device: Device) -> int:
    """A device that does not tell is taken to share the host's."""
    return int((device.memory_stats() or {}).get("bytes_limit") or memory_bytes())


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
        device = _of_platform(device)
    given = tuple(device) if isinstance(device, Sequence) else (device,)
    if not given or not all(isinstance(each, jax.Device) for each in given):
        raise TypeError(
            f"device must be a JAX device, a list of them, or a platform such as 'gpu', not {device!r}"
        )
    accelerators = tuple(each for each in given if not is_cpu(each))
    return Devices(accelerators or given, tuple(filter(is_cpu, given)) or cpus)


def _of_platform(platform: str) -> list[Device]:
    try:
        return jax.local_devices(backend=platform)
    except RuntimeError:
        advice = (
            ". For NVIDIA's GPUs, install dem_jax with its extra `cuda`"
            if platform in ("gpu", "cuda")
            else ""
        )
        raise ValueError(
            f"JAX has no {platform!r} device here; it has {jax.local_devices()}{advice}"
        ) from None
