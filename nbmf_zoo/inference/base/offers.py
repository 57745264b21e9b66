"""What only some kernels offer. A kernel offers one by defining its methods, with no base."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, runtime_checkable

from jaxtyping import Array, Float, PRNGKeyArray

from nbmf_zoo.core.sites import Sites


class Block(NamedTuple):
    """A Gibbs block: some latent sites, with their exact conditional given the rest of the state.

    `Blocked.blocks` returns these, and `evidence` uses them for Chib's method.

    Attributes:
        sites: The names of the sites.
        draw: A function `(key, state, k)` that returns a draw of the sites from the conditional, as
            a dictionary by name.
        log_density: A function `(state, values, k)` that returns the log density of the conditional
            at `values`. It must be normalised.
        by_component: Whether both functions concern only component `k`, given the other components.
            The arrays still have their full shapes, but only that component's part counts. If this
            is `False`, the functions ignore `k`.

    Examples:
        >>> import nbmf_zoo as nz
        >>> model = nz.models.SemiNMF(2)
        >>> sampler = nz.inference.lookup(model, "gibbs")(model, model.encode([[1, 2], [3, 5]]))
        >>> [block.sites for block in sampler.blocks()]
        [('loadings',), ('scores',), ('noise_var',)]
    """

    sites: tuple[str, ...]
    draw: Callable[[PRNGKeyArray, Any, Array], Sites]
    log_density: Callable[[Any, Sites, Array], Float[Array, ""]]
    by_component: bool = False


class Bridge(NamedTuple):
    """A path of likelihoods, from a constant one at t = 0 to the model's own at t = 1.

    `Bridged.bridge` returns one, and `evidence` anneals particles along it from the prior to the
    posterior. A particle is any JAX tree, by default the dictionary of the latent sites.

    Attributes:
        log_likelihood: A function `(particle, t)` that returns the log likelihood at t.
        step: A function `(key, particle, t, tuning)` that returns the moved particle. It must leave
            invariant the prior times the likelihood at t.
        enter: A function that turns a draw of the latent sites into a particle.
        tune: A function `(particles, t)` that returns the `tuning` for `step` near t, such as step
            sizes. It gets the particles of a pilot run, stacked along a first axis, and later runs
            reuse its result. By default the tuning is `None`.

    Examples:
        The usual path raises the likelihood to the power t, and so is flat at t = 0.

        >>> import nbmf_zoo as nz
        >>> import jax.numpy as jnp
        >>> model = nz.models.SemiNMF(1)
        >>> sampler = nz.inference.lookup(model, "gibbs")(model, model.encode([[1, 2], [3, 5]]))
        >>> sites = dict(scores=jnp.ones((2, 1)), loadings=jnp.ones((1, 2)), noise_var=jnp.ones(()))
        >>> bridge = sampler.bridge()
        >>> bool(bridge.log_likelihood(bridge.enter(sites), 0.0) == 0)
        True
    """

    log_likelihood: Callable[[Any, Array], Float[Array, ""]]
    step: Callable[[PRNGKeyArray, Any, Array, Any], Any]
    enter: Callable[[Sites], Any] = dict
    tune: Callable[[Any, Array], Any] = lambda particles, t: None


@runtime_checkable
class Searching(Protocol):
    """A kernel whose chains or searches each start from the consensus of several short runs.

    It suits a model with many local optima. The loadings must not be negative.

    Examples:
        >>> import nbmf_zoo as nz
        >>> issubclass(nz.inference.lookup(nz.models.GammaPoisson(2)), nz.inference.Searching)
        True
    """

    def short_run(self, key: PRNGKeyArray) -> Float[Array, "rank columns"]:
        """Return the loadings of one cheap fit from a random start."""

    def start_from(self, key: PRNGKeyArray, loadings: Float[Array, "rank columns"]) -> Sites:
        """Return a starting value for each latent site, around the short runs' consensus.

        The `loadings` are medians over the runs, so they may need to be normalised.
        """


@runtime_checkable
class Widening(Protocol):
    """A variational method whose draws are to be less sure than its distributions are."""

    def widened(self, key: PRNGKeyArray, state: Any) -> Any:
        """Return the state from which `draw` is to draw. It is made once, from the last state."""


@runtime_checkable
class Blocked(Protocol):
    """A sampler that knows its Gibbs conditionals, so that `evidence` can use Chib's method.

    Examples:
        >>> import nbmf_zoo as nz
        >>> issubclass(nz.inference.lookup(nz.models.SemiNMF(2)), nz.inference.Blocked)
        True
    """

    def blocks(self) -> tuple[Block, ...]:
        """Return the Gibbs blocks. Chib's method applies if they cover every latent site.

        The first must be a factor, so that holding it fixes the labels of the components.
        """


@runtime_checkable
class Bridged(Protocol):
    """A sampler that can move at any point between prior and posterior, so `evidence` can anneal.

    Examples:
        >>> import nbmf_zoo as nz
        >>> issubclass(nz.inference.lookup(nz.models.SemiNMF(2), "nuts"), nz.inference.Bridged)
        True
    """

    def bridge(self) -> Bridge:
        """Return the path from the prior to the posterior."""


@runtime_checkable
class Temperable(Protocol):
    """A sampler that takes the option `replicas`, with which `fit` runs parallel tempering.

    Examples:
        >>> import nbmf_zoo as nz
        >>> issubclass(nz.inference.lookup(nz.models.SemiNMF(2)), nz.inference.Temperable)
        True
    """

    def tempering(self) -> Bridge:
        """Return the path of the replicas, whose particles are the sites. It gets no tuning."""
