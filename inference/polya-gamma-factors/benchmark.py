"""The Pólya-Gamma kernels beside their peers. tools/contests.py runs them."""

import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import expit

sys.path.append(str(Path(__file__).parents[2] / "tools"))

from contests import Contest, Entry, Job, against_nuts, fitting, run, wanted

DRAWS = 20
SVI_STRIDE, SVI_STEPS, SVI_RATES = 50, 1500, (0.03, 0.1, 0.3)


def our_draws(b: float, c: np.ndarray) -> Job:
    import jax

    from nbmf_zoo.distributions import PolyaGamma

    key = jax.random.key(0, impl="philox4x32")
    return Job(lambda: PolyaGamma(b, c).sample(key).block_until_ready())


def their_draws(b: float, c: np.ndarray) -> Job:
    from polyagamma import random_polyagamma

    return Job(partial(random_polyagamma, b, c), compiles=False)


def vb(X: np.ndarray, p: np.ndarray, iterations: int) -> Job:
    def error(fit: Any) -> str:
        return f"error {float(abs(fit.predict() - p).mean()):.4f}"

    return fitting("LogisticFactor(15)", X, result=error, max_iter=iterations, tol=0, draws=DRAWS)


def svi_parts(X: np.ndarray, p: np.ndarray, rate: float) -> tuple[Any, Any, Any]:
    """NumPyro's SVI: its first state, `SVI_STRIDE` steps, and a state's error."""
    import jax
    import optax
    from numpyro.infer import SVI, Trace_ELBO, init_to_median
    from numpyro.infer.autoguide import AutoNormal

    import nbmf_zoo as nz

    model = nz.models.LogisticFactor(15).for_data(nz.as_matrix(X))
    guide = AutoNormal(model, init_loc_fn=init_to_median)
    svi = SVI(model, guide, optax.adam(optax.exponential_decay(rate, 1000, 0.3)), Trace_ELBO())

    def advance(state: Any) -> Any:
        return jax.lax.scan(lambda s, _: svi.update(s, X), state, length=SVI_STRIDE)[0]

    def error(state: Any) -> Any:
        sites = guide.sample_posterior(
            jax.random.key(1), svi.get_params(state), sample_shape=(DRAWS,)
        )
        logits = sites["scores"] @ sites["loadings"] + sites["row_bias"][..., None]
        return abs(jax.nn.sigmoid(logits + sites["column_bias"][:, None]).mean(axis=0) - p).mean()

    return svi.init(jax.random.key(0, impl="threefry2x32"), X), jax.jit(advance), jax.jit(error)


def svi(X: np.ndarray, p: np.ndarray, rate: float, strides: int, least: float) -> Job:
    import jax

    first, advance, error = svi_parts(X, p, rate)

    def steps() -> Any:
        state = first
        for _ in range(strides):
            state = advance(state)
        return jax.block_until_ready(state)

    return Job(steps, result=lambda state: f"error {float(error(state)):.4f}, later {least:.4f}")


def race(X: np.ndarray, p: np.ndarray) -> tuple[Entry, Entry]:
    """The shortest run of each that comes within 1% of the worse of their least errors."""
    ours, theirs = {}, {}
    for count in (1, 2, 3, 5, 8, 12, 20, 30, 50, 100):
        ours[count] = float(abs(vb(X, p, count).run().predict() - p).mean())
    for rate in SVI_RATES:
        state, advance, error = svi_parts(X, p, rate)
        for strides in range(1, SVI_STEPS // SVI_STRIDE + 1):
            theirs[strides, rate] = float(error(state := advance(state)))
    goal = 1.01 * max(min(ours.values()), least := min(theirs.values()))
    count, (strides, rate) = (
        min(k for k in errors if errors[k] <= goal) for errors in (ours, theirs)
    )
    return Entry(vb, X, p, count), Entry(svi, X, p, rate, strides, least)


def mofa(train: dict[str, np.ndarray], second: str, scaled: bool) -> list[np.ndarray]:
    """With its defaults, and this likelihood for the mutations. It centres Gaussian views."""
    from mofapy2.run.entry_point import entry_point

    kinds, means = ["gaussian", second], [np.nanmean(X, axis=0) for X in train.values()]
    units = [
        np.nanstd(X - mean) if scaled and kind == "gaussian" else 1
        for X, mean, kind in zip(train.values(), means, kinds, strict=True)
    ]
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


def held_out_errors(predicted: list[np.ndarray], test: dict[str, np.ndarray]) -> str:
    pairs = zip(predicted, test.values(), strict=True)
    return "RMSE " + ", ".join(f"{np.nanmean((p - X) ** 2) ** 0.5:.4f}" for p, X in pairs)


def our_views(train: Any, test: Any) -> Job:
    model = 'Collective.cca({"drugs": GaussianFactor(noise="column"), "mutations": "bernoulli"})'
    fit = fitting(model, train).run

    def predict() -> list[np.ndarray]:
        fitted = fit()
        return [fitted.predict(view=name).to_numpy() for name in train]

    return Job(predict, result=partial(held_out_errors, test=test))


def their_views(train: Any, test: Any, second: str, scaled: bool) -> Job:
    # Its first run has the import.
    return Job(
        partial(mofa, train, second, scaled),
        result=partial(held_out_errors, test=test),
        churns=True,
    )


def contests() -> Iterator[Contest]:
    import nbmf_zoo as nz

    rng = np.random.default_rng(0)
    c = 2 * rng.normal(size=10**6)
    for b in (1.0, 2.7, 20.0):
        yield Contest(
            f"A million draws of PG({b:g}, c)",
            Entry(our_draws, b, c),
            "`polyagamma`",
            Entry(their_draws, b, c),
        )
    for s in (0.5, 2.5):
        p = expit(s * rng.normal(size=(1000, 10)) @ rng.normal(size=(10, 100)))
        X, work = (
            1.0 * (rng.random(p.shape) < p),
            f"Logistic `vb` to a common error, 1,000 × 100, s = {s}",
        )
        entries: Any = (
            race(X, p) if wanted(f"polya-gamma-factors | {work} | NumPyro's SVI") else (None, None)
        )
        yield Contest(work, entries[0], "NumPyro's SVI", entries[1])
    views = {name: nz.datasets.load(f"cll_{name}") for name in ("drugs", "mutations")}
    data = [{name: np.asarray(X) for name, X in part.items()} for part in nz.holdout(views)]
    ours = Entry(our_views, *data)
    for name, second, scaled in [
        ("", "bernoulli", False),
        (", scaled", "bernoulli", True),
        (", scaled, all Gaussian", "gaussian", True),
    ]:
        yield Contest(
            "`Collective.cca` by `vb` on CLL, K=15",
            ours,
            f"`mofapy2`{name}",
            Entry(their_views, *data, second, scaled),
        )
    predictor = rng.normal(size=(200, 3)) @ rng.normal(size=(3, 50)) / 2
    real, binary = rng.normal(predictor, 0.5), rng.random(predictor.shape) < expit(2 * predictor)
    counts = rng.negative_binomial(3, expit(-predictor))
    for model, X in {
        "GaussianFactor(3)": real,
        "LogisticFactor(3)": binary,
        "NegBinomialFactor(3)": counts,
        'Collective.cca({"a": "gaussian", "b": "bernoulli"}, 3)': {"a": real, "b": binary},
    }.items():
        yield from against_nuts(model, X, "200 × 50, simulated", "gibbs")
    # NUTS has each cell's noise integrated out by quadrature, and would take long on more.
    for kind, X in {"LogisticFactor": binary, "NegBinomialFactor": counts}.items():
        model = f"{kind}(3, explicit_noise=True)"
        yield from against_nuts(model, X[:40, :20], "40 × 20, simulated", "gibbs")


if __name__ == "__main__":
    run("polya-gamma-factors")
