"""The option `--device`, which chooses where JAX computes."""

from contextlib import AbstractContextManager

import jax


def on_device(name: str) -> AbstractContextManager:
    """Return a context in which the named device is JAX's default.

    `name` is a platform such as `gpu`, with a number after a colon for any device but the first.
    Raises a `ValueError` that lists the devices if there is no such one.
    """
    platform, _, number = name.lower().partition(":")
    try:
        return jax.default_device(jax.local_devices(backend=platform or "none")[int(number or 0)])
    except (RuntimeError, IndexError, ValueError):
        found = dict.fromkeys([*jax.local_devices(), *jax.local_devices(backend="cpu")])
        names = ", ".join(f"{device.platform}:{device.id}" for device in found)
        advice = " For an NVIDIA GPU, install the extra: pip install '.[cuda]' in a clone."
        raise ValueError(
            f"There is no device {name!r}. Choose from: {names}."
            + advice * (platform in ("gpu", "cuda"))
        ) from None
