"""The encoded data of a `Collective`: several matrices, each held by its observed cells."""

from dataclasses import dataclass, field

import jax

from nbmf_zoo.encoded.observed import Observed


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ObservedViews:
    """The encoded matrices of a `Collective`.

    Attributes:
        views: The observed cells of each view, by its name.
        shape: The number of members of each entity, in the order of the model's `entities`.
    """

    views: dict[str, Observed]
    shape: tuple[int, ...] = field(metadata={"static": True})
