"""Fits on several simulated devices against those on one. 19 rows divide by neither 2 nor 4."""

import re

import jax
import numpy as np
import pytest
import zoo
from checks import MOST_ERRORS, errors_between, exchanged_bytes
from scipy import sparse

import nbmf_zoo as nz
from nbmf_zoo.core.keys import root_key
from nbmf_zoo.inference.base.row_kernel import can_split
from nbmf_zoo.inference.parallel.placement import Placement
from nbmf_zoo.inference.parallel.split_rows import RowsOnDevices, _mend_philox
from nbmf_zoo.inference.runs.checkpoint import Checkpoint
from nbmf_zoo.models import (
    BetaDir,
    Collective,
    GammaPoisson,
    GaussianFactor,
    LogisticFactor,
    NegBinomialFactor,
    SemiNMF,
    TemporalNMF,
    View,
)

FIXED = {"max_iter": 25, "tol": 0}
QUICK = {"beta-dir-ml", "gamma-poisson-ml", "gaussian-factor-vb", "semi-nmf-gibbs", "uneven-vb"}
# The items' features have no users, and so go whole to each device.
SHOP = Collective(
    2,
    {
        "ratings": View("user", "item", GaussianFactor(bias="both", noise="row")),
        "habits": View("user", "habit", "bernoulli"),
        "features": View("item", "feature", GaussianFactor(noise="row")),
    },
)


def mesh(count, axis="rows"):
    return jax.sharding.Mesh(jax.devices()[:count], (axis,))


def gappy(model, rows=19):
    X = zoo.planted(model, (rows, 7))
    X[3] = np.nan
    if not model.per_token:
        X[rows - 2, 2] = np.nan
    return X


def complete(model, rows=19):
    return zoo.planted(model, (rows, 7))


def unevenly_deep(model, rows=19):
    """Deep counts, but for the rows that the first of four devices gets."""
    X = 20 * complete(model, rows)
    X[: rows // 4] = X[: rows // 4] > 0
    return X


def one_pattern(model, rows=19):
    """With noise by row, one component on three blocks would have a mode for each."""
    rng = np.random.default_rng(0)
    return rng.normal(np.outer(rng.normal(size=rows), np.linspace(-2, 3, 7)), 0.5)


def listed(model, rows=19):
    X = zoo.planted(model, (rows, 200))
    kept = np.nonzero(np.random.default_rng(0).random(X.shape) < 0.04)
    return nz.as_matrix(sparse.coo_array((X[kept], kept), X.shape), absent="missing")


def shop(model, rows=19):
    real = GaussianFactor()
    return {
        "ratings": gappy(real, rows),
        "habits": complete(BetaDir(), rows),
        "features": zoo.planted(real, (7, 4), seed=1),
    }


def cases(samplers):
    rank = 1 if samplers else 3
    found = [
        (f"{kind.name}-{method}", kind(rank), method, gappy)
        for kind in zoo.MODELS
        for method in nz.methods(kind)
    ]
    for method in ("vb", "vb_full", "gibbs"):
        found += [
            (f"{name}-{method}", model, method, data)
            for name, model, data in [
                ("complete", GaussianFactor(rank, bias="both"), complete),
                ("row-noise", GaussianFactor(rank, noise="row"), one_pattern),
                ("listed", GaussianFactor(rank), listed),
                ("explicit", LogisticFactor(rank, explicit_noise=True), complete),
                ("row-dispersion", NegBinomialFactor(rank, dispersion="row"), complete),
                ("one-dispersion", NegBinomialFactor(rank, "row", dispersion="shared"), gappy),
                ("views", SHOP, shop),
                ("sparse", GammaPoisson(rank), lambda *a: sparse.csr_array(complete(*a))),
                ("deep", GammaPoisson(rank), lambda *a: 20 * gappy(*a)),
                ("uneven", GammaPoisson(rank), unevenly_deep),
                ("complete-sources", SemiNMF(2), complete),
            ]
            if method in nz.methods(model)
        ]
    for name, model, method, data in found:
        kind = nz.inference.lookup(model, method)
        if can_split(kind) and issubclass(kind, nz.inference.Sampler) == samplers:
            marks = [pytest.mark.xdist_group(name), *[pytest.mark.slow] * (name not in QUICK)]
            yield pytest.param(model, method, data, id=name, marks=marks)


@pytest.mark.parametrize(("model", "method", "data"), list(cases(samplers=False)))
@pytest.mark.thorough
@pytest.mark.versions
def test_a_split_optimiser_agrees_to_rounding(model, method, data):
    # In float32, nearly equal components magnify the rounding. But only it has Numba loops.
    wide = "numba" not in nz.inference.lookup(model, method).facts.backends
    # This kernel takes a step of alpha only if the bound rises, which rounding can decide.
    wide |= (model.name, method) == ("gamma-poisson", "vb")
    rounding = {"rtol": 1e-7, "atol": 1e-7} if wide else {"rtol": 1e-4, "atol": 1e-5}
    with jax.enable_x64(wide):
        one, split = (
            zoo.quick_fit(model, data(model), method, mesh=m, **FIXED) for m in (None, mesh(4))
        )
    np.testing.assert_allclose(split.objective, one.objective, **rounding)
    for name, mean in one.means.items():
        # The draws, which differ, decide the order of components that are pruned alike.
        pair = [m.to_numpy() for m in (split.means[name], mean)]
        if "component" in mean.dims:
            pair = [np.sort(values, axis=mean.dims.index("component")) for values in pair]
        np.testing.assert_allclose(*pair, **rounding)
    drawn = [fit.state.posterior.records.log_likelihood[..., None] for fit in (one, split)]
    if one.uncertainty == "none":
        np.testing.assert_allclose(*drawn, **rounding)
    else:
        assert errors_between(*drawn) < MOST_ERRORS


@pytest.mark.parametrize(("model", "method", "data"), list(cases(samplers=True)))
@pytest.mark.thorough
@pytest.mark.versions
def test_a_split_sampler_agrees_within_monte_carlo_error(model, method, data):
    def watched(mesh):
        settings = {"warmup": 500, "draws": 3000, "thin": 2, "chains": 1}
        fit = zoo.quick_fit(model, data(model), method, mesh=mesh, **settings)
        records = fit.state.posterior.records
        # Sums over the components do not depend on their labels. Logs tame the heavy tails.
        positive = [v.reshape(1, 3000, -1) for _, v in sorted(records.sites.items()) if v.min() > 0]
        sums = [np.log(values).mean(axis=-1, keepdims=True) for values in positive]
        cells = np.arcsinh(records.predicted[..., ::4])
        return np.concatenate([records.log_likelihood[..., None], cells, cells**2, *sums], axis=-1)

    assert errors_between(watched(None), watched(mesh(2))).max() < MOST_ERRORS


@pytest.mark.parametrize(
    ("model", "method", "data"),
    [case for case in (*cases(False), *cases(True)) if case.values[2] in (gappy, listed, shop)],
)
@pytest.mark.thorough
def test_what_is_exchanged_does_not_grow_with_the_rows(model, method, data):
    few, many = (exchanged_bytes(model, data(model, n), method, mesh(4)) for n in (41, 410))
    assert 0 < few == many


@pytest.mark.slow
@pytest.mark.parametrize("model", [GammaPoisson(2), SemiNMF(2), NegBinomialFactor(2)])
def test_every_device_has_the_same_shared_sites(model, monkeypatch):
    seen, fetch = [], RowsOnDevices.fetch
    monkeypatch.setattr(
        "nbmf_zoo.inference.parallel.split_rows.RowsOnDevices.fetch",
        lambda self, batch: seen.append(self.stored(batch)) or fetch(self, batch),
    )
    fit = zoo.quick_fit(model, gappy(model), "gibbs", mesh=mesh(4))
    first, *others = (part.sites for part in seen[-1])
    for name, dims in fit.state.posterior.dims.items():
        assert [np.array_equal(first[name], o[name]) for o in others] == ["row" not in dims] * 3


@pytest.mark.xdist_group("semi-nmf-gibbs")
@pytest.mark.thorough
@pytest.mark.versions
def test_chains_on_devices_are_the_same_chains(monkeypatch):
    used, call = set(), Placement.call

    def noting(self, *arguments, **static):
        found = call(self, *arguments, **static)
        used.update(jax.tree.leaves(found)[0].devices())
        return found

    model = SemiNMF(1)
    one = zoo.quick_fit(model, gappy(model), chains=3)
    monkeypatch.setattr("nbmf_zoo.inference.parallel.placement.Placement.call", noting)
    spread = zoo.quick_fit(model, gappy(model), chains=3, mesh=mesh(2, "chains"))
    assert used == set(jax.devices()[:2])
    assert spread.idata.posterior.equals(one.idata.posterior)


@pytest.mark.xdist_group("beta-dir-ml")
def test_a_split_fit_takes_a_start_and_a_stream_and_resumes(tmp_path, monkeypatch):
    model, reached = BetaDir(3), Checkpoint.reached
    X = gappy(model)
    settings = {"start": zoo.quick_fit(model, X, "ml", max_iter=3).means, **FIXED}
    split = {"mesh": "rows", "checkpoint": tmp_path / "run", **settings}

    def interrupt(self, chain, done, arrays):
        reached(self, chain, done, arrays)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Checkpoint, "reached", interrupt)
        with pytest.raises(KeyboardInterrupt):
            zoo.quick_fit(model, nz.stream(X), "ml", **split)
    for other in (mesh(2), None):
        with pytest.raises(nz.DataError, match=r"differs in its .*mesh"):
            zoo.quick_fit(model, nz.stream(X), "ml", **split | {"mesh": other})
    with jax.set_mesh(jax.make_mesh((4,), ("rows",))):
        resumed = zoo.quick_fit(model, nz.stream(X), "ml", **split)
    one = zoo.quick_fit(model, nz.stream(X), "ml", **settings)
    np.testing.assert_allclose(resumed.predict(), one.predict(), atol=1e-5)
    np.testing.assert_allclose(*(f.idata.posterior["predicted"] for f in (resumed, one)), atol=1e-5)


@pytest.mark.xdist_group("beta-dir-ml")
def test_split_searches_are_those_of_one_device():
    model, settings = BetaDir(3), {"effort": "normal", **FIXED}
    one, split = (
        zoo.quick_fit(model, gappy(model), "ml", mesh=m, **settings) for m in (None, "rows")
    )
    np.testing.assert_allclose(split.predict(), one.predict(), atol=1e-4)
    assert not np.isnan(one.stability).any()
    assert split.stability.equals(one.stability)


def test_every_vb_ml_and_uncollapsed_gibbs_kernel_splits():
    wanted = re.compile("vb.*|ml|gibbs")
    kernels = [k for (m, name), k in nz.inference.registered().items() if wanted.fullmatch(name)]
    own = [kind for kind in kernels if kind.__module__.startswith("nbmf_zoo")]
    assert [kind.__name__ for kind in own if not can_split(kind)] == [
        "DirectGibbs",
        "TemporalGibbs",
    ]


class ColumnMeans(nz.inference.RowKernel, nz.inference.Optimiser):
    """A user's kernel, written with public names alone."""

    splits = True

    def init(self, key, start):
        return start | {"scores": 0 * start["scores"] + 1}

    def step(self, key, state):
        values, observed = self.data
        means = self.rows.sum(values) / self.rows.sum(observed)
        return state | {"loadings": means[None]}, means.sum()


def test_a_users_kernel_splits_if_it_says_so_and_its_subclass_must_say_so_again():
    class Own(SemiNMF):
        pass

    nz.inference.register(Own, "means")(ColumnMeans)
    nz.inference.register(Own, "inherited")(type("Inherited", (ColumnMeans,), {}))
    X = gappy(Own(1))
    fit = zoo.quick_fit(Own(1), X, "means", mesh=mesh(4), max_iter=2, tol=0)
    np.testing.assert_allclose(fit.loadings[0], np.nanmean(X, axis=0), rtol=1e-5)
    with pytest.raises(ValueError, match="'inherited' cannot be split exactly"):
        nz.fit(Own(1), X, "inherited", mesh=mesh(4))


@pytest.mark.parametrize(
    ("model", "method", "where", "words"),
    [
        (BetaDir(2), None, "rows", "'collapsed_gibbs' cannot be split exactly.*'ml' or 'vb'"),
        (GammaPoisson(2), "collapsed_gibbs", "rows", "use 'gibbs' or"),
        (TemporalNMF(2), "gibbs", "rows", "None of its methods can.*mesh='chains'"),
        (BetaDir(2), "vb", "chains", "runs no chains. With mesh='rows'"),
        (BetaDir(2), "vb", "columns", "mesh must be 'rows' or 'chains'"),
        (BetaDir(2), "vb", "rows", "3 rows cannot be split over 4 devices"),
    ],
)
def test_what_cannot_be_split_says_what_can(model, method, where, words):
    with pytest.raises(ValueError, match=words):
        nz.fit(model, np.eye(3), method, mesh=where)


def test_mending_philox_leaves_its_numbers_as_they_are():
    _mend_philox()
    bits = jax.jit(lambda key: jax.random.bits(key, (3,), "uint32"))(root_key(0))
    assert bits.tolist() == [2800365010, 1514232462, 3872756898]
