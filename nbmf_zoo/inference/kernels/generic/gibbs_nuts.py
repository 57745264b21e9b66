"""The factors' Gibbs updates inside a model of the user's, whose other sites NUTS handles."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, Shaped
from numpyro.infer import NUTS
from numpyro.infer.hmc import HMCState

from nbmf_zoo.core.precision import matmul
from nbmf_zoo.core.sites import Sites
from nbmf_zoo.data import as_matrix
from nbmf_zoo.distributions import sample_polya_gamma
from nbmf_zoo.encoded.dense import Dense
from nbmf_zoo.functions.build import adopt
from nbmf_zoo.functions.conjugacy import NormalFactors
from nbmf_zoo.functions.model import FunctionModel, Program
from nbmf_zoo.functions.traces import FACTORS, traced
from nbmf_zoo.inference.base.registry import register
from nbmf_zoo.inference.kernels.generic.nuts import Nuts
from nbmf_zoo.inference.updates.gaussian import precision_root, solve


def conjugate(
    function: Callable[..., object], X: object, *, rank: int | None = None
) -> Callable[..., Sites]:
    """Return a `gibbs_fn` for NumPyro's `HMCGibbs` or `CustomGibbs`, for either factor or both.

    The factors must be Normal, under priors that may depend on other sites. Their product must be
    added to the mean of Normal cells, or to the logits of Bernoulli, binomial or negative binomial
    ones, for which the update uses Pólya-Gamma augmentation.

    Args:
        function: A NumPyro function of `X`, with the sites `scores`, `loadings` and `obs`.
        X: The data, in any form that `as_matrix` takes.
        rank: The value of the function's keyword `rank`, if it has one.

    Raises:
        ValueError: If the function's density, tried at random points, is not of that form.

    Examples:
        >>> import nbmf_zoo as nz
        >>> import jax
        >>> import numpy as np
        >>> import numpyro
        >>> import numpyro.distributions as dist
        >>> def model(X):
        ...     scores = numpyro.sample("scores", dist.Normal().expand([3, 1]))
        ...     loadings = numpyro.sample("loadings", dist.Normal().expand([1, 2]))
        ...     numpyro.sample("obs", dist.Normal(scores @ loadings, 0.01), obs=X)
        >>> gibbs_fn = jax.jit(nz.inference.conjugate(model, np.outer([1, 2, 3], [1, -1])))

        With so little noise, the loadings all but determine the scores.

        >>> scores, loadings = np.zeros((3, 1)), np.array([[1.0, -1.0]])
        >>> drawn = gibbs_fn(jax.random.key(0), {"scores": scores}, {"loadings": loadings})
        >>> drawn["scores"].round().tolist()
        [[1.0], [2.0], [3.0]]
    """
    model = adopt(function, as_matrix(X), rank)[0]
    if model.not_conjugate:
        raise ValueError(f"{model.traits.title} has no conjugate update: {model.not_conjugate}.")
    program, data = model.program, Dense.of(model.program.X)

    def turned(sites: Sites) -> Sites:
        """Transpose the factors that the function declares transposed. This is its own inverse."""
        return {name: value.T if name in program.turned else value for name, value in sites.items()}

    def gibbs_fn(rng_key: PRNGKeyArray, gibbs_sites: Sites, hmc_sites: Sites) -> Sites:
        if others := gibbs_sites.keys() - set(FACTORS):
            raise ValueError(f"This update is for scores and loadings, not for {min(others)!r}.")
        return turned(
            draw_factors(rng_key, program, data, turned(hmc_sites | gibbs_sites), gibbs_sites)
        )

    return gibbs_fn


def draw_factors(
    key: PRNGKeyArray, program: Program, data: Dense, sites: Sites, names: Iterable[str]
) -> Sites:
    """Draw each factor in `names` from its normal conditional, scores first, and return them.

    Cells with logits are made normal by Pólya-Gamma variables ω. These are drawn afresh and then
    dropped, so the other sites may be updated with ω integrated out.
    """
    form, keys = NormalFactors.of(traced(program, sites), data), jax.random.split(key, 3)
    factors = [sites["scores"], sites["loadings"].T]
    if form.precision is None:
        precision = sample_polya_gamma(
            keys[2], form.trials, form.offset + matmul(factors[0], factors[1].T)
        )
        slope = data.values - form.trials / 2
    else:
        precision, slope = form.precision, form.precision * data.values
    cells = (
        jnp.where(form.mask, precision, 0),
        jnp.where(form.mask, slope - precision * form.offset, 0),
    )
    for side, name in enumerate(FACTORS):
        if name in names:
            weights, slopes, mean, prior = (
                part.T if side else part for part in (*cells, *form.priors[name])
            )
            other = factors[1 - side]
            pairs = (other[:, :, None] * other[:, None]).reshape(len(other), -1)
            root = precision_root(matmul(weights, pairs).reshape(*mean.shape, -1), prior[:, None])
            noise = jax.random.normal(keys[side], mean.shape)
            factors[side] = solve(root, matmul(slopes, other) + prior * mean, noise)
    drawn = {"scores": factors[0], "loadings": factors[1].T}
    return {name: drawn[name].astype(sites[name].dtype) for name in names}


class ComposedState(NamedTuple):
    """The state of `GibbsNuts`.

    Attributes:
        factors: The factors that are not in `fixed`.
        others: The state of NUTS over the other free sites, or `None` if there are none.
    """

    factors: Sites
    others: HMCState | None


@register(FunctionModel, "gibbs_nuts")
class GibbsNuts(Nuts):
    """Each step draws the factors by Gibbs, and then moves the other sites by a NUTS trajectory."""

    model: Any
    # Annealing is left to plain NUTS, which every such model has.
    bridge = None  # type: ignore[assignment]

    @classmethod
    def refuses(cls, model: FunctionModel) -> str | None:  # type: ignore[override]
        if model.not_conjugate and not super().refuses(model):
            return f"gibbs_nuts does not apply: {model.not_conjugate}."
        return super().refuses(model)

    def init(self, key: PRNGKeyArray, start: Sites) -> ComposedState:
        position = self.unconstrain(start)
        factors = {name: jnp.asarray(start[name]) for name in FACTORS if name in position}
        position = {name: value for name, value in position.items() if name not in factors}
        return ComposedState(factors, self._others(key, factors, position)[1] if position else None)

    def step(self, key: PRNGKeyArray, state: ComposedState) -> ComposedState:
        gibbs_key, key = jax.random.split(key)
        sites = self.fixed | self.draw(key, state)
        factors = draw_factors(gibbs_key, self.model.program, self.data, sites, state.factors)
        if state.others is None:
            return ComposedState(factors, None)
        nuts, fresh = self._others(key, factors, state.others.z)
        # The factors have moved, so the energy and the gradient that NUTS has kept are stale.
        others = state.others._replace(
            rng_key=key, potential_energy=fresh.potential_energy, z_grad=fresh.z_grad
        )
        return ComposedState(factors, nuts.sample(others, (), {}))

    def draw(self, key: PRNGKeyArray, state: ComposedState) -> Sites:
        return self.constrain(self._position(state.factors, state.others.z if state.others else {}))

    def diagnostics(self, state: ComposedState) -> dict[str, Shaped[Array, ""]]:
        return super().diagnostics(state.others) if state.others else {}

    def _position(self, factors: Sites, others: Sites) -> Sites:
        """Return the position of all the free sites, given the factors and that of the others.

        Normal factors are their own unconstrained values, transposed if the function declares them
        so.
        """
        return others | {
            n: f.T if n in self.model.program.turned else f for n, f in factors.items()
        }

    def _others(self, key: PRNGKeyArray, factors: Sites, position: Sites) -> tuple[NUTS, HMCState]:
        """Return NUTS over the other sites given these factors, and its first state."""
        return self._nuts(key, position, lambda others: self._position(factors, others))
