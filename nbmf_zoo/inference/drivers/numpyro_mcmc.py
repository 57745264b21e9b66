"""The one adapter that makes any sampler a `numpyro.infer.MCMCKernel`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree
from numpyro.infer.mcmc import MCMCKernel
from numpyro.infer.util import log_density
from numpyro.util import is_prng_key

from nbmf_zoo.core.precision import in_full_precision
from nbmf_zoo.core.programs.program import Compiled, retrace_users_code
from nbmf_zoo.core.sites import Sites
from nbmf_zoo.data import listed
from nbmf_zoo.inference.base.contract import Sampler
from nbmf_zoo.inference.base.registry import bind, lookup, methods
from nbmf_zoo.inference.runs.starts import begin
from nbmf_zoo.models import Model


def kernel(
    model: Model, method: str | None = None, *, backend: str = "auto", **options: object
) -> MCMCKernel:
    """Return a model's sampler as a kernel for `numpyro.infer.MCMC`, run as `mcmc.run(key, X)`.

    The draws are raw: unlike those of `fit`, their components are not aligned. `init_params` takes
    values of the latent sites as the model declares them, not unconstrained ones.

    Args:
        model: The model.
        method: One of the model's samplers. By default it is the one that `fit` takes for the data
            on the device.
        backend: `"jax"`, `"numba"` where the method has a compiled CPU sweep, or `"auto"`.
        **options: The method's own options, as for `fit`.

    Raises:
        ValueError: If the method is an optimiser, or does not apply to the model. `mcmc.run` raises
            one if the sampler or the data needs float64, and that has not been turned on.

    Examples:
        >>> import nbmf_zoo as nz
        >>> import jax
        >>> import numpy as np
        >>> from numpyro.infer import MCMC
        >>> model = nz.models.BetaDir(2, alpha=1.0, beta=1.0, gamma=1.0)
        >>> sampler = nz.inference.kernel(model, "collapsed_gibbs", backend="jax")
        >>> mcmc = MCMC(sampler, num_warmup=10, num_samples=20, progress_bar=False)
        >>> mcmc.run(jax.random.key(0), np.tri(4))
        >>> mcmc.get_samples()["loadings"].shape
        (20, 2, 4)
    """
    kind = lookup(model, method)
    if not issubclass(kind, Sampler):
        samplers = [name for name in methods(model) if issubclass(lookup(model, name), Sampler)]
        raise ValueError(
            f"{method!r} is an optimiser: run it with nbmf_zoo.fit. "
            f"The samplers of {type(model).__name__} are: {', '.join(samplers)}."
        )
    return _Adapter(model, method, backend, options)


class AdapterState(NamedTuple):
    """The state that `MCMC` carries. Its fields have the names that NumPyro and ArviZ look for.

    Attributes:
        z: The current draw of the latent sites.
        lp: The log joint density of that draw and the data.
        inner: The sampler's own state.
        rng_key: The key for the next step.
        diverging: Whether the last step diverged. It is `False` for samplers that do not say.
    """

    z: Sites
    lp: Float[Array, ""]
    inner: PyTree
    rng_key: PRNGKeyArray
    diverging: Bool[Array, ""]


class _Adapter(MCMCKernel):
    """An `MCMCKernel` around a sampler class, which is bound to the data when `MCMC` passes it.

    With vectorised chains `MCMC` passes a batch of keys, and the sampler is mapped over them.
    """

    sample_field = "z"

    def __init__(
        self, model: Model, method: str | None, backend: str, options: dict[str, Any]
    ) -> None:
        self.model = model
        self._method, self._backend, self._options = method, backend, options
        self._warmup = 0
        self._bound: tuple[Any, Sampler] | None = None

    @property
    def default_fields(self) -> tuple[str, ...]:
        """The fields that `MCMC` collects. `print_summary` and ArviZ see no other divergences."""
        kind: Any = lookup(self.model, self._method)
        reports = kind.diagnostics is not Sampler.diagnostics
        return ("z", "lp", "diverging") if reports else ("z", "lp")

    def init(
        self,
        rng_key: PRNGKeyArray,
        num_warmup: int,
        init_params: Sites | None,
        model_args: tuple[Any, ...],
        model_kwargs: dict[str, Any],
    ) -> AdapterState:
        retrace_users_code()
        self._warmup, self._bound = num_warmup, None
        sampler = self._sampler(model_args, model_kwargs)

        def one(key: PRNGKeyArray, values: Sites) -> AdapterState:
            inner, keys = begin(sampler, key, 0, values, random=bool(values))
            return _observe(sampler, keys.sweeps, inner)

        state = (one if is_prng_key(rng_key) else jax.vmap(one))(rng_key, init_params or {})
        if unknown := [name for name in init_params or {} if name not in state.z]:
            raise ValueError(
                f"init_params names {listed(unknown)}, but the latent sites are "
                f"{', '.join(state.z)}."
            )
        return state

    @in_full_precision
    def sample(
        self, state: AdapterState, model_args: tuple[Any, ...], model_kwargs: dict[str, Any]
    ) -> AdapterState:
        sampler = self._sampler(model_args, model_kwargs)

        def one(state: AdapterState) -> AdapterState:
            step_key, key = jax.random.split(state.rng_key)
            return _observe(sampler, key, sampler.step(step_key, state.inner))

        return (one if is_prng_key(state.rng_key) else jax.vmap(one))(state)

    def _sampler(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Sampler:
        """Return the sampler for the data among `mcmc.run`'s arguments, binding it only once."""
        X = args[0] if args else kwargs.get("X")
        if X is None:
            raise TypeError("Pass the data: mcmc.run(key, X).")
        if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(X)):
            raise ValueError(
                "These kernels check the data and lay it out before compiling, so it cannot be "
                "traced. Leave jit_model_args off."
            )
        if self._bound is None or self._bound[0] is not X:
            # Parallel chains trace `init`, and no tracer may outlive it on `self`.
            with jax.ensure_compile_time_eval():
                data = self.model.encoding.prepare(X)
                kind = lookup(self.model, self._method or self.model.method_for(data))
                sampler: Any = bind(kind, self.model, data, self._backend, **self._options)
            # `MCMC` owns the loop, so the precision cannot be raised from in here.
            if not jax.enable_x64.value and (
                kind.facts.float64_state or self.model.needs_float64(data)
            ):
                raise ValueError(
                    f"{self.model.traits.title} needs float64 for this data. Call "
                    "numpyro.enable_x64() first, or use nbmf_zoo.fit, which turns it on itself."
                )
            self._bound = X, sampler.adapting(self._warmup)
        return self._bound[1]


@Compiled
def _observe(sampler: Sampler, key: PRNGKeyArray, inner: PyTree) -> AdapterState:
    """Draw the sites from the sampler's state `inner`, and return the state that `MCMC` sees."""
    draw_key, key = jax.random.split(key)
    sites, model = sampler.draw(draw_key, inner), sampler.model
    sites = sampler.fixed | sites
    log_prior, _ = log_density(model.prior, (sampler.data.shape,), {}, sites)
    diverging = jnp.asarray(sampler.diagnostics(inner).get("diverging", False), bool)
    return AdapterState(sites, log_prior + sampler.log_likelihood(sites), inner, key, diverging)
