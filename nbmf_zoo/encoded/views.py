"""Several matrices, each by its observed cells."""

from dataclasses import dataclass, field

import jax

from nbmf_zoo.encoded.observed import Observed


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ObservedViews:
    views: dict[str, Observed]
    shape: tuple[int, ...] = field(metadata={"static": True})
