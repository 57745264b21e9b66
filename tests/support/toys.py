"""A user's model with kernels so plain that what `fit` did can be read off their results."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import nbmf_zoo as nz
from nbmf_zoo.inference import Optimiser, Sampler, register
from nbmf_zoo.models import latent

X = np.ones((3, 4))


@dataclass(frozen=True)
class Toy(nz.models.Model):
    rank: int = 1

    default_method = "settle"
    quick_method = "stay"

    def prior(self, shape):
        rows, columns, component = {"row": shape[0]}, {"column": shape[1]}, {"component": self.rank}
        return {
            "scores": latent("scores", dist.Exponential(), rows | component),
            "loadings": latent("loadings", dist.Exponential(), component | columns),
        }

    def observation(self, sites, at):
        return dist.Normal(at.product(sites["scores"], sites["loadings"]))


@register(Toy, "settle")
class Settle(Sampler, quick_options={"memory": 0.25}):
    """The scores drift down until the sweep `until`, and each keeps `memory` of its last noise."""

    def __init__(self, model, data, *, until=0, memory=0.5, **settings):
        super().__init__(model, data, **settings)
        self.numbers = jnp.array([until, memory], float)

    def init(self, key, start):
        return jnp.zeros((), int), jnp.zeros((3, 1))

    def step(self, key, state):
        return state[0] + 1, self.numbers[1] * state[1] + jax.random.normal(key, (3, 1))

    def draw(self, key, state):
        drift = jnp.maximum(self.numbers[0] - state[0], 0)
        return {"scores": 2 + 0.01 * (state[1] + drift), "loadings": jnp.ones((1, 4))}

    def diagnostics(self, state):
        return {"sweep": state[0]}


@register(Toy, "apart")
class Apart(Settle):
    """Each chain is steady around a level of its own."""

    def init(self, key, start):
        return *super().init(key, start), jax.random.uniform(key)

    def step(self, key, state):
        return *super().step(key, state), state[2]

    def draw(self, key, state):
        sites = super().draw(key, state)
        return sites | {"scores": sites["scores"] + state[2]}


@register(Toy, "stay")
class Stay(Optimiser):
    """It never leaves its start, and its objective is the sum of the loadings."""

    def random_start(self, key):
        return {"scores": jnp.ones((3, 1)), "loadings": jax.random.uniform(key, (1, 4))}

    def short_run(self, key):
        return self.start(key)["loadings"]

    def start_from(self, key, loadings):
        return {**self.random_start(key), "loadings": loadings}

    def init(self, key, start):
        return start

    def step(self, key, state):
        return state, state["loadings"].sum()


@register(Toy, "rest")
class Rest(Sampler):
    """A sampler that never leaves the same start."""

    random_start, init = Stay.random_start, Stay.init
    short_run, start_from = Stay.short_run, Stay.start_from

    def step(self, key, state):
        return state


def fit(method=None, **settings):
    return nz.fit(Toy(), X, method, **{"progress": False, **settings})
