"""Times the Pólya-Gamma kernels beside their peers. Run it on an otherwise idle machine."""

import contextlib
import io
import itertools
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
import optax
from mofapy2.run.entry_point import entry_point
from numpyro.infer import SVI, Trace_ELBO, init_to_median
from numpyro.infer.autoguide import AutoNormal
from polyagamma import random_polyagamma
from scipy.special import expit

import nbmf_zoo as nz
from nbmf_zoo.models import Collective, GaussianFactor, LogisticFactor

DRAWS = 20
SVI_STRIDE, SVI_STEPS = 50, 3000


def timed(work: Callable[[], Any], rounds: int = 1) -> tuple[float, Any]:
    seconds = []
    for _ in range(rounds):
        began = time.perf_counter()
        result = jax.block_until_ready(work())
        seconds.append(time.perf_counter() - began)
    return float(np.median(seconds)), result


def draws() -> None:
    c, key = 2 * np.random.default_rng(0).normal(size=10**6), jax.random.key(0, impl="philox4x32")
    for b in (1.0, 2.7, 20.0):
        ours = timed(partial(nz.distributions.PolyaGamma(b, c).sample, key), 5)[0]
        theirs = timed(partial(random_polyagamma, b, c), 5)[0]
        print(
            f"PG({b:g}): {1e3 * ours:.0f} ns against {1e3 * theirs:.0f}, {theirs / ours:.1f} times"
        )


def svi_path(model: Any, X: np.ndarray, p: np.ndarray, rate: float) -> np.ndarray:
    """Seconds and error along a run of NumPyro's SVI, without compilation and scoring."""
    guide = AutoNormal(model, init_loc_fn=init_to_median)
    svi = SVI(model, guide, optax.adam(optax.exponential_decay(rate, 1000, 0.3)), Trace_ELBO())
    state = svi.init(jax.random.key(0, impl="threefry2x32"), X)
    advance = jax.jit(
        lambda s: jax.lax.scan(lambda s, _: svi.update(s, X), s, length=SVI_STRIDE)[0]
    )

    @jax.jit
    def error(state: Any) -> Any:
        sites = guide.sample_posterior(
            jax.random.key(1), svi.get_params(state), sample_shape=(DRAWS,)
        )
        logits = sites["scores"] @ sites["loadings"] + sites["row_bias"][..., None]
        return abs(jax.nn.sigmoid(logits + sites["column_bias"][:, None]).mean(axis=0) - p).mean()

    advance(advance(state))
    path = []
    for _ in range(SVI_STEPS // SVI_STRIDE):
        seconds, state = timed(partial(advance, state))
        path.append((seconds, float(error(state))))
    return np.c_[np.cumsum(np.array(path)[:, 0]), np.array(path)[:, 1]]


def against_svi() -> None:
    for s in (0.5, 2.5):
        rng = np.random.default_rng(0)
        p = expit(s * rng.normal(size=(1000, 10)) @ rng.normal(size=(10, 100)))
        X = 1.0 * (rng.random(p.shape) < p)
        model, ours = LogisticFactor(15).for_data(nz.as_matrix(X)), []
        for n in (1, 2, 3, 5, 8, 12, 20, 30, 50, 100):
            seconds, fit = timed(
                partial(nz.fit, model, X, max_iter=n, tol=0, draws=DRAWS, progress=False), 3
            )
            ours.append((seconds, float(abs(fit.predict() - p).mean())))
        paths = [np.array(ours), *(svi_path(model, X, p, rate) for rate in (0.03, 0.1, 0.3))]
        floors = paths[0][:, 1].min(), min(path[:, 1].min() for path in paths[1:])
        goal = 1.01 * max(floors)
        mine, *theirs = (min(path[path[:, 1] <= goal, 0], default=np.inf) for path in paths)
        print(
            f"s = {s}: least errors {floors[0]:.4f} and SVI's {floors[1]:.4f}. To {goal:.4f}: "
            f"{mine:.3f} s against {min(theirs):.2f} s, {min(theirs) / mine:.1f} times sooner"
        )


def mofa(train: dict[str, np.ndarray], second: str, scaled: bool) -> list[np.ndarray]:
    """With its defaults, and this likelihood for the mutations. It centres Gaussian views."""
    kinds, means = ["gaussian", second], [np.nanmean(X, axis=0) for X in train.values()]
    units = [
        np.nanstd(X - mean) if scaled and kind == "gaussian" else 1
        for X, mean, kind in zip(train.values(), means, kinds, strict=True)
    ]
    with contextlib.redirect_stdout(io.StringIO()):
        peer = entry_point()
        peer.set_data_options()
        peer.set_data_matrix([[X / u] for X, u in zip(train.values(), units, strict=True)], kinds)
        peer.set_model_options(factors=15)
        peer.set_train_options(seed=1)
        peer.build()
        peer.run()
    nodes = peer.model.nodes
    products = [nodes["Z"].getExpectation() @ W.T for W in nodes["W"].getExpectation()]
    return [
        unit * product + mean if kind == "gaussian" else expit(product)
        for product, mean, unit, kind in zip(products, means, units, kinds, strict=True)
    ]


def against_mofa() -> None:
    views = {name: nz.datasets.load(f"cll_{name}") for name in ("drugs", "mutations")}
    train, test = ({name: np.asarray(X) for name, X in part.items()} for part in nz.holdout(views))
    model = Collective.cca({"drugs": GaussianFactor(noise="column"), "mutations": "bernoulli"})

    def ours() -> list[np.ndarray]:
        fit = nz.fit(model, train, progress=False)
        return [fit.predict(view=name).to_numpy() for name in views]

    entrants = {"vb, first call": ours, "vb": ours}
    for second, scaled in itertools.product(("bernoulli", "gaussian"), (False, True)):
        entrants[f"mofapy2, {second}, {scaled=}"] = partial(mofa, train, second, scaled)
    for name, work in entrants.items():
        seconds, predicted = timed(work, 1 if "first" in name else 3)
        errors = [
            np.nanmean((p - X) ** 2) ** 0.5 for p, X in zip(predicted, test.values(), strict=True)
        ]
        print(f"{name}: {seconds:.2f} s, held-out RMSE {errors[0]:.4f} and {errors[1]:.4f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for part in (against_mofa, draws, against_svi):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
