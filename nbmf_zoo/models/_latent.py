"""Declaring a latent site whose dimensions have names."""

import numpyro
import numpyro.distributions as dist
from jaxtyping import Array


def latent(name: str, distribution: dist.Distribution, sizes: dict[str, int]) -> Array:
    """Declare a latent site, and return its value. Call this from a model's `prior`.

    The site is `distribution` repeated to the shape of `sizes`. A fit labels its results by the
    dimensions' names: `row` and `column` get the data's labels, and every dimension named
    `component` is reordered when the draws are aligned.

    Args:
        name: The site's name.
        distribution: The prior of one entry, or of one vector along the last dimension.
        sizes: The name and size of each dimension, in order. It is empty for a single number.

    Examples:
        >>> import nbmf_zoo as nz
        >>> import numpyro
        >>> import numpyro.distributions as dist
        >>> with numpyro.handlers.seed(rng_seed=0):
        ...     scores = nz.models.latent("scores", dist.Normal(), {"row": 5, "component": 2})
        >>> scores.shape
        (5, 2)
    """
    batch = tuple(sizes.values())[: len(sizes) - distribution.event_dim]
    whole = distribution.expand(batch).to_event(len(batch))
    return numpyro.sample(name, whole, infer={"event_dims": list(sizes)})
