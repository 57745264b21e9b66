from dataclasses import dataclass

import exact_binary
import exact_counts
import exact_semi_nmf
import numpy as np
import numpyro.distributions as dist
import pytest
import zoo
from checks import MOST_ERRORS
from exact_binary import TINY
from scipy import integrate, stats

import nbmf_zoo as nz
from nbmf_zoo.models import (
    BernoulliPoisson,
    BetaDir,
    ConditionalGammaPoisson,
    DirBeta,
    DirDir,
    DirichletMultinomial,
    GammaPoisson,
    SemiNMF,
    latent,
)
from nbmf_zoo.selection import Evidence

COUNTS, GAPPED = np.array([[3, 1, 0], [0, 1, 2.0]]), np.array([[2, 1, 0], [np.nan, 1, 1]])


def beta_dir(model, X):
    priors = (np.full(model.rank, value) for value in (model.alpha, model.beta, model.gamma))
    return exact_binary.beta_dir_posterior(X, *priors)


def dir_dir(model, X):
    return exact_binary.dir_dir_posterior(
        X, *(np.full(model.rank, v) for v in (model.gamma, model.eta))
    )


def of_counts(model, X):
    return exact_counts.posterior(X, model)


def semi_nmf(model, X):
    return exact_semi_nmf.posterior(X, model)


PROBLEMS = {
    "beta-dir": (lambda k: BetaDir(k, 0.5, 0.8, 0.4), TINY, beta_dir),
    "dir-dir": (lambda k: DirDir(k, 0.5, 0.8), TINY, dir_dir),
    "poisson": (lambda k: GammaPoisson(k, 0.7, 0.5, 0.6), COUNTS, of_counts),
    "multinomial": (lambda k: DirichletMultinomial(k, 0.7, 0.6), COUNTS, of_counts),
    "semi-nmf": (lambda k: SemiNMF(k, 1.5, 0.2, 1, 3, 0.5), exact_semi_nmf.SIGNALS, semi_nmf),
    "dir-beta": (
        lambda k: DirBeta(k, 0.5, 0.8, 0.4),
        TINY.T,
        lambda m, X: beta_dir(BetaDir(m.rank, 0.5, 0.8, 0.4), X.T),
    ),
    "conditional": (lambda k: ConditionalGammaPoisson(k, 0.7, 3, 0.4, 0.6), GAPPED, of_counts),
    "bernoulli": (
        lambda k: BernoulliPoisson(k, 1.5, 3, 0.6),
        np.array([[1, 0], [np.nan, 1]]),
        of_counts,
    ),
    "groups": (lambda k: DirichletMultinomial(k, (0.3, 2), 0.6, list("abb")), GAPPED, of_counts),
}
AT_EACH_RANK = list(PROBLEMS)[:5]
# Rank 1 has no labellings to count and rank 3 has six. The models share the code that counts them.
OTHER_RANKS_IN_CI = {("beta-dir", 3), ("poisson", 1), ("poisson", 3)}
# These two are annealed by the same kernels as "beta-dir" and "multinomial".
ANNEALED_ALIKE = {"dir-beta", "groups"}


def estimate_and_truth(name, rank, method):
    model, X, brute_force = PROBLEMS[name]
    found = nz.evidence(model(rank), X, method, progress=False)
    assert found.trusted
    return found, brute_force(model(rank), X).log_evidence


def in_its_suite(name, rank):
    if (name, rank) == ("semi-nmf", 2):
        return name, rank
    return (zoo.thorough if rank == 2 or (name, rank) in OTHER_RANKS_IN_CI else zoo.slow)(
        name, rank
    )


@pytest.mark.parametrize(
    ("name", "rank"),
    [
        in_its_suite(name, rank)
        for name in PROBLEMS
        for rank in ((1, 2, 3) if name in AT_EACH_RANK else (2,))
        if (name, rank) != ("dir-dir", 1)
    ],
)
def test_chib_matches_brute_force(name, rank):
    found, truth = estimate_and_truth(name, rank, "auto")
    assert found.method == "chib"
    assert abs(found.log_evidence - truth) < min(0.1, MOST_ERRORS * found.standard_error + 2e-3)


@pytest.mark.parametrize(
    "name", [(zoo.slow if name in ANNEALED_ALIKE else zoo.thorough)(name) for name in PROBLEMS]
)
def test_annealing_matches_brute_force(name):
    found, truth = estimate_and_truth(name, 2, "annealing")
    assert found.standard_error < 0.1
    assert abs(found.log_evidence - truth) < MOST_ERRORS * found.standard_error


@pytest.mark.thorough
def test_learned_hyperparameters_are_integrated_out():
    found = nz.evidence(BetaDir(2, odds=0.25), TINY, progress=False)
    assert found.method == "annealing"
    assert "needs given values for alpha, beta, gamma" in repr(found)
    truth = exact_binary.learned_beta_dir(TINY, odds=0.25).log_evidence
    assert abs(found.log_evidence - truth) < MOST_ERRORS * found.standard_error


@pytest.mark.slow
def test_chib_counts_the_labellings_that_its_chains_never_visit():
    model, X = BetaDir(3, 1, 1, 0.1), np.kron(np.eye(3), np.ones((6, 6)))
    with_term = nz.evidence(model, X, "chib", progress=False)
    annealed = nz.evidence(model, X, "annealing", tolerance=0.2, progress=False)
    error = np.hypot(with_term.standard_error, annealed.standard_error)
    assert abs(with_term.log_evidence - annealed.log_evidence) < MOST_ERRORS * error < np.log(6)


@dataclass(frozen=True)
class Normals(nz.models.Model):
    def prior(self, shape):
        return {
            "scores": latent("scores", dist.HalfNormal(), {"row": shape[0], "component": 1}),
            "loadings": latent("loadings", dist.Normal(), {"component": 1, "column": shape[1]}),
        }

    def observation(self, sites, at):
        return dist.Normal(at.product(sites["scores"], sites["loadings"]), 0.3)


@pytest.mark.thorough
def test_any_declared_model_can_be_annealed():
    row = np.array([1.5, -0.4, 0.9, 2.0])

    def density(score):
        return stats.halfnorm.pdf(score) * stats.norm(0, np.hypot(score, 0.3)).pdf(row).prod()

    found = nz.evidence(Normals(1), [row], tolerance=0.05, progress=False)
    assert found.trusted
    truth = np.log(integrate.quad(density, 0, 10)[0])
    assert abs(found.log_evidence - truth) < MOST_ERRORS * found.standard_error
    with pytest.warns(nz.ConvergenceWarning, match="cannot be trusted.*raise max_steps"):
        assert not nz.evidence(Normals(1), [row], max_steps=10, progress=False).trusted
    with pytest.raises(ValueError, match="Chib's method does not apply"):
        nz.evidence(Normals(1), [row], "chib")


@pytest.mark.slow
def test_chib_is_set_aside_when_its_ordinates_collapse():
    model = BetaDir(2, 1, 1, 1)
    X = np.random.default_rng(0).random((40, 40)) < 0.5
    found = nz.evidence(model, X, tolerance=1, progress=False)
    assert (found.method, found.trusted) == ("annealing", True)
    assert "effective draws" in found.notes[0]
    with pytest.warns(nz.ConvergenceWarning, match="cannot be trusted: an ordinate"):
        assert not nz.evidence(model, X, "chib", draws=100, progress=False).trusted


def test_bayes_factors_need_the_same_data_and_measure():
    def result(model, value, digest="x", trusted=True):
        return Evidence(value, 0.3 if value else 0.4, "chib", trusted, (), model, digest)

    factor = nz.bayes_factor(result(BetaDir(), 2), result(BernoulliPoisson(), 0, trusted=False))
    assert (factor.value, factor.standard_error, factor.trusted) == pytest.approx(
        (np.exp(2), 0.5, False)
    )
    with pytest.raises(ValueError, match="different data"):
        nz.bayes_factor(result(BetaDir(), 2), result(BetaDir(), 0, "y"))
    for other in (DirichletMultinomial(), SemiNMF()):
        with pytest.raises(ValueError, match="cannot be compared: one is a probability of all"):
            nz.bayes_factor(result(GammaPoisson(), 2), result(other, 0))


@pytest.mark.slow
def test_the_two_estimates_agree_on_a_middle_sized_semi_nmf():
    rng = np.random.default_rng(0)
    X = rng.normal(rng.exponential(size=(20, 2)) @ rng.normal(size=(2, 15)), 0.5)
    chib = nz.evidence(SemiNMF(2), X, "chib", draws=3000, progress=False)
    annealed = nz.evidence(SemiNMF(2), X, "annealing", tolerance=0.15, progress=False)
    assert chib.trusted
    assert annealed.trusted
    error = np.hypot(chib.standard_error, annealed.standard_error)
    assert abs(chib.log_evidence - annealed.log_evidence) < MOST_ERRORS * error < 1
