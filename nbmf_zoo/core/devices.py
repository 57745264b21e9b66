"""The kind of device on which JAX computes."""

import jax


def platform() -> str:
    """Return the platform of the default device, such as `"cpu"`, `"gpu"` or `"tpu"`."""
    device = jax.default_device.value
    return jax.default_backend() if device is None else str(getattr(device, "platform", device))
