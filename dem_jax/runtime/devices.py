"""The devices of a solve. Scalar searches would crawl on an accelerator, so it has CPUs too."""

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
    """Without accelerators, the two are the same.

    Attributes:
        chosen: the user's devices.
        cpus: those for what cannot run on an accelerator.
    """

    chosen: tuple[Device, ...]
    cpus: tuple[Device, ...]

    @property
    def accelerators(self) -> Accelerators | None:
        if is_cpu(self.chosen[0]):
            return None
        return Accelerators(len(self.chosen), min(map(memory_of, self.chosen)))

    @property
    def default_workers(self) -> int:
        """One for each device. A single CPU device serves many threads, so it gets one a core."""
        for_cpus = len(self.cpus) if len(self.cpus) > 1 else usual_workers()
        return max(for_cpus, len(self.chosen))


def is_cpu(device: Device) -> bool:
    return bool(device.platform == "cpu")


def form_on(device: Device) -> forms.Form:
    return forms.form_on_cpu() if is_cpu(device) else "array"


def memory_of(device: Device) -> int:
    """In bytes. A device that does not tell is taken to share the host's memory."""
    stats = device.memory_stats() or {}
    return int(stats.get("bytes_limit") or memory_bytes())


def choose(device: DeviceChoice) -> Devices:
    """With no choice, everything runs on the CPU, whatever JAX's default device is."""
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
            "device must be a JAX device, a list of them, or a platform such as 'gpu', "
            f"not {device!r}"
        )
    accelerators = tuple(each for each in given if not is_cpu(each))
    given_cpus = tuple(filter(is_cpu, given))
    return Devices(accelerators or given, given_cpus or cpus)


def _of_platform(platform: str) -> list[Device]:
    try:
        return jax.local_devices(backend=platform)
    except RuntimeError:
        message = f"JAX has no {platform!r} device here; it has {jax.local_devices()}"
        if platform in ("gpu", "cuda"):
            message += ". For NVIDIA's GPUs, install dem_jax with its extra `cuda`"
        raise ValueError(message) from None
