import jax
import jax.numpy as jnp
import numpy as np
import pytest
import zoo
from checks import MOST_ERRORS, errors_from, geweke_errors, raw_draws
from scipy import special, stats

from nbmf_zoo import evidence
from nbmf_zoo.inference.base.registry import bind
from nbmf_zoo.inference.kernels.temporal import hamiltonian
from nbmf_zoo.inference.kernels.temporal.gibbs import TemporalGibbs
from nbmf_zoo.inference.kernels.temporal.paths import BgarSampler, Path
from nbmf_zoo.models import (
    BGAR,
    HierRateChain,
    HierShapeChain,
    Independent,
    RateChain,
    ShapeChain,
    TemporalNMF,
)

NAN, INITIAL, POINTS = np.nan, (3, 1.5), 2_000_000
# A hidden step, a missing cell, and a hidden last step.
COUNTS = np.array([[3, 1], [NAN, NAN], [NAN, 2], [0, 0], [NAN, NAN]])
OBSERVED = np.array([[1, 1, 1], [0, 0, 0], [1, 0, 1], [1, 1, 1], [0, 0, 0]], bool)
CHAINS = {
    "rate": RateChain(2, 2.5, INITIAL),
    "hier_rate": HierRateChain(4, 3, 2, 2.5, INITIAL),
    "shape": ShapeChain(0.8, 1, INITIAL),
    "hier_shape": HierShapeChain(0.4, 1.5, INITIAL),
    "bgar": BGAR(1.5, 1, 0.8),
    "independent": Independent(0.7, 0.5),
}


def following(rng, c, h):
    if c.name == "rate":
        return rng.gamma(c.alpha, h / c.beta)
    if c.name == "hier_rate":
        return rng.gamma(c.alpha_h, 1 / (c.beta_h * rng.gamma(c.alpha_z, 1 / (c.beta_z * h))))
    if c.name == "shape":
        return rng.gamma(c.alpha * h, 1 / c.beta)
    if c.name == "hier_shape":
        return rng.gamma(c.alpha + rng.poisson(c.beta * h), 1 / c.beta)
    rho = getattr(c, "rho", 0)
    carried = rng.beta(c.alpha * rho, c.alpha * (1 - rho), h.shape) if rho else 0
    return carried * h + rng.gamma(c.alpha * (1 - rho), 1 / c.beta, h.shape)


def statistics(scores, loadings):
    parts = scores @ loadings, scores**2, 10 * np.abs(np.diff(scores, axis=1)), loadings**2
    return np.hstack([np.arctan(part).reshape(len(part), -1) for part in parts])


def exact_errors(chain, seasonal=False, **settings):
    """Against the prior's draws, weighted by their likelihood."""
    rng = np.random.default_rng(0)
    shape, rate = getattr(chain, "initial", None) or (chain.alpha, chain.beta)
    path = [rng.gamma(shape, 1 / rate, (POINTS, 2))]
    for _ in COUNTS[1:]:
        path.append(following(rng, chain, path[-1]))
    scores, loadings = np.stack(path, axis=1), rng.dirichlet([0.8, 0.8], (POINTS, 2))
    if seasonal:
        steps = np.arange(len(COUNTS))
        terms = np.c_[
            0.5 * np.cos(np.pi * steps / 1.5),
            0.5 * np.sin(np.pi * steps / 1.5),
            2 * steps / 4,
        ]
        scores *= np.exp(terms @ rng.normal(size=(POINTS, 3, 2)))
    model = TemporalNMF(2, chain, gamma=0.8, season=3 if seasonal else None, trend=seasonal)
    rates = scores @ loadings
    weights = special.softmax(np.nansum(special.xlogy(COUNTS, rates) - rates, axis=(1, 2)))
    kept = rng.choice(POINTS, 100_000, p=weights)
    truth = statistics(scores[kept], loadings[kept])
    error = truth.std(axis=0) * np.sqrt((weights**2).sum() + 1 / len(kept))
    with jax.enable_x64():
        draws = raw_draws(model, COUNTS, "gibbs", thin=1, **settings)
    return errors_from(truth.mean(axis=0), statistics(draws["scores"], draws["loadings"]), error)


@pytest.mark.parametrize("name", CHAINS)
@pytest.mark.thorough
def test_the_posterior_under_masks(name):
    assert exact_errors(CHAINS[name]).max() < MOST_ERRORS


def test_bgar_cannot_be_trapped_by_two_steps_that_are_equal():
    with jax.enable_x64():
        paths = BgarSampler(BGAR(2.0, 1.0, 0.9), np.ones((2, 1), bool))
        near, far = (
            paths.log_terms(Path(jnp.ones((2, 1)), o + jnp.zeros((2, 1)))) for o in (5, 500)
        )
        assert far.sum() < near.sum()


@pytest.mark.thorough
@pytest.mark.parametrize(
    "chain",
    [
        RateChain(initial=INITIAL),
        HierRateChain(initial=INITIAL),
        ShapeChain(6, 5, INITIAL),
        HierShapeChain(),
        BGAR(beta=2),
        Independent(),
    ],
    ids=lambda chain: chain.name,
)
def test_geweke(chain):
    # With no chain to tie the steps, the learned scale wanders slowly, and short batches would
    # understate its standard error.
    model, rounds = TemporalNMF(2, chain), 12_000 if chain.name == "independent" else 3000
    with jax.enable_x64():
        assert geweke_errors(model, OBSERVED, "gibbs", rounds=rounds).max() < MOST_ERRORS


@pytest.mark.thorough
def test_both_checks_catch_a_broken_update():
    class CountsMissingCellsAsZeros(TemporalGibbs):
        def exposure(self, loadings):
            return self.seen[:, None] + 0 * super().exposure(loadings)

    broken, model = CountsMissingCellsAsZeros, TemporalNMF(2, CHAINS["rate"])
    assert exact_errors(CHAINS["rate"], kind=broken).max() > MOST_ERRORS
    assert geweke_errors(model, OBSERVED, None, rounds=3000, kind=broken).max() > MOST_ERRORS


@pytest.mark.thorough
@pytest.mark.parametrize("broken", [False, True])
def test_the_moves_that_need_no_data_keep_the_prior(broken):
    """Alone and many times over, since among the other moves a wrong shear would hardly show."""

    class Moving(TemporalGibbs):
        @property
        def gamma(self):
            return super().gamma + 0.3 * broken

    def moved(key):
        keys = jax.random.split(key, 200)
        first = kernel.init(key, kernel.prior_draw(key))
        last = jax.lax.scan(lambda old, own: (kernel.given_means(own, old), None), first, keys)[0]
        return [
            (s.path, s.loadings, s.coefficients, jnp.log(s.hyper["rho"])) for s in (first, last)
        ]

    with jax.enable_x64():
        model = TemporalNMF(2, BGAR(8, 2), gamma=0.8, season=3, trend=True)
        kernel = bind(Moving, model, np.ones((5, 3)))
        ends = jax.jit(jax.vmap(moved))(jax.random.split(jax.random.key(0), 3000))
    before, after = (
        np.hstack([np.reshape(v, (3000, -1)) for v in jax.tree.leaves(e)]) for e in ends
    )
    changes = np.hstack([np.arctan(after**power) - np.arctan(before**power) for power in (1, 2)])
    errors = abs(changes.mean(axis=0)) / (stats.sem(changes) + 1e-12)
    assert (errors.max() > MOST_ERRORS) == broken


class Travelling(TemporalGibbs):
    """The sampler of deep counts, on any counts."""

    _pads = True

    def __init__(self, *arguments, **settings):
        super().__init__(*arguments, **settings)
        self.deep = True


class OnlyTravelling(Travelling):
    """Its Hamiltonian move alone, which no draw given the tokens can correct."""

    _pads = True

    def step(self, key, state):
        return self.without_tokens(key, state)


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        zoo.thorough("rate", OnlyTravelling),
        zoo.thorough("bgar", Travelling),
        *(zoo.slow(name, Travelling) for name in CHAINS if name != "bgar"),
    ],
)
def test_the_hamiltonian_move_keeps_the_posterior(name, kind):
    assert exact_errors(CHAINS[name], kind=kind).max() < MOST_ERRORS


@pytest.mark.thorough
@pytest.mark.parametrize(("name", "kind"), [("bgar", TemporalGibbs), ("rate", Travelling)])
def test_the_posterior_with_season_and_trend(name, kind):
    assert exact_errors(CHAINS[name], True, kind=kind).max() < MOST_ERRORS


@pytest.mark.thorough
def test_geweke_with_season_and_trend():
    model = TemporalNMF(2, HierRateChain(4, 3, 6, 6, INITIAL), season=3, trend=True)

    class Broken(TemporalGibbs):
        """Its prior on the coefficients is too wide."""

        @property
        def seasons(self):
            return (own := super().seasons)._replace(deviations=1.5 * own.deviations)

    with jax.enable_x64():
        assert geweke_errors(model, OBSERVED, "gibbs", rounds=3000).max() < MOST_ERRORS
        assert geweke_errors(model, OBSERVED, None, rounds=1000, kind=Broken).max() > MOST_ERRORS


@pytest.mark.thorough
def test_geweke_with_the_hamiltonian_move():
    model = TemporalNMF(2, HierRateChain(alpha_z=4, initial=INITIAL))
    with jax.enable_x64():
        errors = geweke_errors(model, OBSERVED, None, rounds=3000, kind=Travelling)
    assert errors.max() < MOST_ERRORS


@pytest.mark.slow
def test_the_check_catches_a_hamiltonian_move_without_its_jacobian(monkeypatch):
    class Broken(OnlyTravelling):
        _pads = True

    monkeypatch.setattr(hamiltonian, "log_sigmoid", hamiltonian._log_softplus)
    assert exact_errors(CHAINS["rate"], kind=Broken).max() > MOST_ERRORS


@pytest.mark.thorough
def test_the_forces_are_near_the_gradient():
    """Wrong forces would not bias the sampler, only slow it, so no other test would notice."""
    with jax.enable_x64():
        model = TemporalNMF(2, HierShapeChain(0.4, 30, INITIAL), gamma=0.8)
        kernel, rng = bind(TemporalGibbs, model, 5 * COUNTS), np.random.default_rng(0)
        positions = hamiltonian.Pair(rng.uniform(-20, -10, (5, 2)), rng.uniform(-2, 6, (2, 2)))
        positions.of_scores[1] -= 80
        offsets = rng.normal(size=(5, 2))

        @jax.jit
        def both(positions):
            path, loadings = Path(positions.of_scores), positions.of_loadings
            move = hamiltonian.Hamiltonian(kernel, kernel.paths({}), path, loadings, offsets)
            density = jax.grad(lambda at: sum(part.sum() for part in move.terms(at)))
            return move.forces(positions), density(positions)

        for found, expected in zip(*both(positions), strict=True):
            np.testing.assert_allclose(found, expected, atol=0.003)


@pytest.mark.thorough
def test_the_evidence_of_a_chain_that_has_gibbs_only():
    rng, chain, counts = np.random.default_rng(0), CHAINS["hier_shape"], np.array([3, 0, 2])
    path = [rng.gamma(INITIAL[0], 1 / INITIAL[1], POINTS)]
    for _ in counts[1:]:
        path.append(following(rng, chain, path[-1]))
    truth = np.log(stats.poisson.pmf(counts[:, None], np.array(path)).prod(axis=0).mean())
    # The chance that all five tokens fall in the first column, under flat loadings.
    truth += np.log(special.beta(6, 1))
    found = evidence(TemporalNMF(1, chain), np.c_[counts, 0 * counts], progress=False)
    assert abs(found.log_evidence - truth) < MOST_ERRORS * found.standard_error
