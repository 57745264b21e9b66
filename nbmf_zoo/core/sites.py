"""The values of a model's latent sites, by name."""

from collections.abc import Mapping
from typing import Any

from jaxtyping import Array

Sites = dict[str, Array]


def latent_values(trace: Mapping[str, Mapping[str, Any]]) -> Sites:
    """Return the value of every sample site of a NumPyro trace that is not observed, by name."""
    return {
        name: site["value"]
        for name, site in trace.items()
        if site["type"] == "sample" and not site["is_observed"]
    }
