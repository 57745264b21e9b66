"""The kind of device on which JAX computes, and how much work and memory suit it."""

import math

import jax

# An accelerator's pass over the data takes this many numbers at a time.
_NUMBERS_AT_ONCE = 2**26


def platform() -> str:
    """Return the platform of the default device, such as `"cpu"`, `"gpu"` or `"tpu"`."""
    device = jax.default_device.value
    return jax.default_backend() if device is None else str(getattr(device, "platform", device))


def at_once(on_cpu: int, each: int = 1) -> int:
    """Return how many items, of `each` numbers, a loop over the data is to take at a time.

    A CPU wants as many as fit in its cache. An accelerator wants all, as far as its memory allows.
    """
    return on_cpu if platform() == "cpu" else max(on_cpu, _NUMBERS_AT_ONCE // each)


def free_on_device() -> float:
    """Return the free bytes of the default device, or infinity if it does not say, as a CPU."""
    device = jax.default_device.value
    device = device if isinstance(device, jax.Device) else jax.local_devices(backend=device)[0]
    usage = device.memory_stats() or {}
    return usage.get("bytes_limit", math.inf) - usage.get("bytes_in_use", 0)
