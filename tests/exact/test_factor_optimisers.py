import jax
import numpy as np
import numpyro.distributions as dist
import pytest
import zoo
from checks import MOST_ERRORS, iterates, never_falls
from exact_factors import posterior
from numpyro.infer.util import log_density
from scipy import sparse, special, stats

import nbmf_zoo as nz
from nbmf_zoo.core.keys import root_key
from nbmf_zoo.inference.base.registry import bind
from nbmf_zoo.inference.kernels.factors import ml, vb
from nbmf_zoo.models import GaussianFactor, LogisticFactor, NegBinomialFactor

RANK, STEPS = 2, 13
NODES, WEIGHTS = special.roots_hermitenorm(6)
WEIGHTS /= WEIGHTS.sum()


def problem(model):
    X, rng = zoo.planted(model, (7, 5)), np.random.default_rng(3)
    X[rng.random(X.shape) < 0.15] = np.nan
    return X, {"scores": rng.normal(size=(7, RANK)), "loadings": rng.normal(size=(RANK, 5))}


def naive(model, method, X, first):
    """The updates from the equations, a cell and a line at a time. There is a column bias."""
    cells = list(zip(*np.nonzero(~np.isnan(X)), strict=True))
    means = [first.beliefs[name].mean.copy() for name in ("scores", "loadings")]
    covariances = [
        np.zeros((len(m), m.shape[1], m.shape[1]))
        + (0 if s is None else s if s.ndim == 3 else s[:, None] * np.eye(m.shape[1]))
        for m, (_, s, _) in zip(
            means, (first.beliefs["scores"], first.beliefs["loadings"]), strict=True
        )
    ]
    mean_of = {name: p.mean for name, p in first.positives.items()}
    r_shape = first.positives["dispersion"].shape if "dispersion" in mean_of else None
    by_quadrature = method == "vb_quadrature"
    explicit = getattr(model, "explicit_noise", False)
    latent = [part.copy() for part in first.logits["obs"]] if explicit else [X, 0 * X]

    def whole(side, n):
        """The mean and the second moment of (factors, 1) or (factors, bias)."""
        m, c = means[side][n], covariances[side][n]
        m, c = (np.append(m, 1), np.pad(c, (0, 1))) if side == 0 else (m, c)
        return m, c + np.outer(m, m)

    for iteration in range(STEPS):
        psi, square = np.full((2, *X.shape), np.nan)
        for i, j in cells:
            (u, uu), (v, vv) = whole(0, i), whole(1, j)
            psi[i, j], square[i, j] = u @ v, (uu * vv).sum()
        logit, xi = (
            (latent[0], np.sqrt(latent[0] ** 2 + latent[1])) if explicit else (psi, square**0.5)
        )
        deviation = np.sqrt(np.maximum(square - psi**2, 0))
        points = psi[..., None] + deviation[..., None] * NODES
        if method != "ml":
            sums = sum(np.diag(whole(1, j)[1]) for j in range(5))
            fitted = (1 + 5 / 2) / (0.01 + sums / 2)
            bias_precision = fitted[-1] if r_shape is None else 1
            mean_of["precision"] = (
                fitted[:-1] if iteration >= vb.FACTORS_FIRST else mean_of["precision"]
            )
        if "noise_precision" in mean_of:
            errors = np.nansum(latent[0] ** 2 + latent[1] - 2 * latent[0] * psi + square)
            a, b = (2, 1) if explicit else (1, 1e-3)
            mean_of["noise_precision"] = (a + len(cells) / 2) / (b + errors / 2)
        if r_shape is not None:
            geometric = mean_of["dispersion"] * np.exp(special.digamma(r_shape)) / r_shape
            r_shape = 1 + np.nansum(
                geometric * (special.digamma(geometric + X) - special.digamma(geometric)), 0
            )
            softplus = logit / 2 + np.log(2 * np.cosh(xi / 2))
            softplus = np.log1p(np.exp(points)) @ WEIGHTS if by_quadrature else softplus
            mean_of["dispersion"] = r_shape / (0.1 + np.nansum(0 * X + softplus, 0))
        b = 1 if r_shape is None else X + mean_of["dispersion"]
        omega, kappa = b * np.tanh(xi / 2) / (2 * xi), X - b / 2
        if method == "vb_bohning":
            omega, kappa = 1 / 4 + 0 * X, (psi + 4 * (X - special.expit(psi))) / 4
        if by_quadrature:
            omega = b * (special.expit(points) @ (WEIGHTS * NODES)) / deviation
            kappa = X - b * (special.expit(points) @ WEIGHTS) + omega * psi
        if "noise_precision" in mean_of:
            tau = mean_of["noise_precision"]
            latent = (
                [(tau * psi + kappa) / (omega + tau), 1 / (omega + tau)] if explicit else latent
            )
            omega, kappa = tau + 0 * X, tau * latent[0]
        for side in (0, 1):
            for n, m in enumerate(means[side]):
                gram, slope = np.zeros((RANK + 1, RANK + 1)), np.zeros(RANK + 1)
                for cell in (cell for cell in cells if cell[side] == n):
                    other, pairs = whole(1 - side, cell[1 - side])
                    gram, slope = gram + omega[cell] * pairs, slope + kappa[cell] * other
                if side == 0:
                    gram, slope = gram[:-1, :-1], slope[:-1] - gram[:-1, -1]
                if method == "ml":
                    m += np.linalg.solve(gram + ml.DAMPING * np.eye(len(m)), slope - gram @ m)
                    continue
                gram += np.diag([*mean_of["precision"], bias_precision] if side else [1] * RANK)
                gradient, before = slope - gram @ m, covariances[side][n].copy()
                covariances[side][n] = np.linalg.inv(
                    gram if method == "vb_full" else np.diag(np.diag(gram))
                )
                direction = covariances[side][n] @ gradient
                direction *= (gradient @ direction) / max(direction @ gram @ direction, 1e-300)
                if by_quadrature:
                    others = [whole(1 - side, i)[0][: len(m)] for i in range(X.shape[1 - side])]
                    reach = max(np.abs(direction) @ np.abs(others).max(axis=0), 1e-6)
                    direction *= np.log1p(reach) / reach
                    covariances[side][n] = np.sqrt(before * covariances[side][n])
                m += direction
    mean_of.pop("column_bias_precision", None)
    return means[0] @ means[1][:, :-1].T + means[1][:, -1], mean_of


CASES = [
    (NegBinomialFactor(RANK, "column"), "vb"),
    (GaussianFactor(RANK), "vb_full"),
    (LogisticFactor(RANK, "column"), "vb_bohning"),
    (LogisticFactor(RANK, "column"), "ml"),
    zoo.slow(GaussianFactor(RANK), "vb"),
    zoo.slow(LogisticFactor(RANK, "column"), "vb"),
    zoo.slow(LogisticFactor(RANK, "column"), "vb_full"),
    zoo.slow(LogisticFactor(RANK, "column", explicit_noise=True), "vb"),
    zoo.slow(NegBinomialFactor(RANK, "column", explicit_noise=True), "vb_full"),
]


@pytest.mark.parametrize(
    ("model", "method"),
    [
        *CASES,
        (NegBinomialFactor(RANK, "column"), "vb_quadrature"),
        zoo.slow(LogisticFactor(RANK, "column"), "vb_quadrature"),
    ],
)
def test_against_a_naive_loop(model, method):
    X, start = problem(model)
    first, found, objective = iterates(model, X, method, start, STEPS, momentum=False)
    predictor, positives = naive(model, method, X, first.now)
    np.testing.assert_allclose(
        found["scores"] @ found["loadings"] + found["column_bias"], predictor, atol=1e-6
    )
    for name, mean in positives.items():
        np.testing.assert_allclose(found[name], mean, rtol=1e-6)
    assert never_falls(objective)


def with_explicit_logits(model, X, sites, logits, key):
    """The log joint at a draw of the cells' logits, plus the entropy of those logits.

    The declaration integrates them out, whereas the approximation has a normal factor for each.
    """
    belief = dist.Normal(logits[0], logits[1] ** 0.5)
    drawn = belief.sample(jax.random.fold_in(key, 1))
    predictor = sites["scores"] @ sites["loadings"] + sites["column_bias"]
    if "dispersion" in sites:
        cells = dist.NegativeBinomialLogits(sites["dispersion"], drawn)
    else:
        cells = dist.Bernoulli(logits=drawn)
    each = dist.Normal(predictor, sites["noise_precision"] ** -0.5).log_prob(drawn)
    each += cells.log_prob(np.nan_to_num(X)) + belief.entropy()
    return log_density(model.prior, (X.shape,), {}, sites)[0] + each[~np.isnan(X)].sum()


def settled_bound(model, method, X, draws=20_000):
    """The objective's history, and for each of many draws from the final approximation, the
    declaration's log joint plus the entropy. The mean of those is the plain evidence lower bound.
    """
    with jax.enable_x64():
        kernel, key = bind(nz.inference.lookup(model, method), model, X), root_key(0)

        @jax.jit
        def run(kernel):
            def log_joint(key):
                sites = kernel.draw(key, last)
                if getattr(model, "explicit_noise", False):
                    return with_explicit_logits(model, X, sites, last.now.logits["obs"], key)
                return log_density(model, (kernel.data,), {}, sites)[0]

            first = kernel.init(key, kernel.random_start(key))
            last, objective = jax.lax.scan(lambda s, _: kernel.step(key, s), first, length=200)
            return last.now, objective, jax.lax.map(log_joint, jax.random.split(key, draws))

        state, objective, log_joints = jax.device_get(run(kernel))
    entropy = 0
    for mean, spread, _ in state.beliefs.values():
        full = spread if spread.ndim == 3 else spread[:, None] * np.eye(mean.shape[1])
        entropy += (
            np.broadcast_to(np.linalg.slogdet(2 * np.pi * np.e * full)[1], len(mean)).sum() / 2
        )
    for mean, shape in state.positives.values():
        entropy += 0 if shape is None else stats.gamma(shape, scale=mean / shape).entropy().sum()
    return objective, log_joints + entropy


@pytest.mark.parametrize(
    ("model", "method"),
    CASES[:2] + [zoo.slow(*getattr(c, "values", c)) for c in CASES[2:3] + CASES[4:]],
)
def test_with_momentum_it_never_falls_and_is_the_bound_of_its_approximation(model, method):
    X = problem(model)[0][:3, :2]
    objective, plain = settled_bound(model, method, X)
    assert never_falls(objective)
    assert objective[-1] < posterior(X, model).log_evidence
    # Normal cells need no further bound. Any other loses a little to its augmentation, but less
    # than the 0.92 nats of the smallest constant that could be missing: one normal's log(2π) / 2.
    slack = 0 if isinstance(model, GaussianFactor) else 0.9
    error = MOST_ERRORS * plain.std() / len(plain) ** 0.5
    assert -error < plain.mean() - objective[-1] < slack + error


@pytest.mark.slow
def test_with_momentum_the_likelihood_never_falls():
    model = LogisticFactor(RANK, "column")
    assert never_falls(iterates(model, problem(model)[0][:3, :2], "ml", {}, 200)[2])


def test_the_bound_is_the_evidence_where_the_approximation_is_exact():
    """With the loadings pinned to zero, only independent column biases are left."""
    model = GaussianFactor(1, precision=1e12, bias_precision=0.5, noise_precision=2, offset=1)
    X = np.array([[0.3, 2.0], [np.nan, 1.1]])
    assert iterates(model, X, "vb", {}, 20)[2][-1] == pytest.approx(
        posterior(X, model).log_evidence, abs=1e-3
    )


@pytest.mark.parametrize("method", ["vb", zoo.slow("vb_full"), zoo.slow("gibbs")])
@pytest.mark.thorough
def test_few_observed_cells_are_listed_and_fitted(method):
    rng = np.random.default_rng(0)
    truth = rng.normal(size=(900, 2)) @ rng.normal(size=(2, 700)) + 3
    rows, columns = np.nonzero(rng.random(truth.shape) < 0.04)
    listed = sparse.csr_array((rng.normal(truth[rows, columns], 0.3), (rows, columns)))
    X, model = nz.as_matrix(listed, absent="missing"), GaussianFactor(4)
    assert model.encode(X).values.size < 1.07 * len(rows)
    fit = zoo.quick_fit(model, X, method)
    assert fit.active_rank == 2
    assert np.abs(fit.predict() - truth).mean() < 0.12


@pytest.mark.slow
@pytest.mark.parametrize(("s", "b", "most"), [(2.5, 0, 0.037), (2, -4, 0.10)])
def test_the_papers_figures(s, b, most):
    rng = np.random.default_rng(0)
    p = special.expit(s * rng.normal(size=(1000, 10)) @ rng.normal(size=(10, 100)) + b)
    X, extreme = rng.random(p.shape) < p, (p > 0.95) | ((p < 0.05) & (b == 0))
    fits = [zoo.quick_fit(LogisticFactor(15), X, method) for method in ("vb", "vb_bohning")]
    ours, bohning = (np.abs(fit.predict().to_numpy() - p)[extreme].mean() for fit in fits)
    assert ours < min(most, bohning)
    assert fits[0].active_rank == 10


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "loss"),
    [("animals", 0.438), ("parliament", 0.279), ("paleo", 0.090), ("lastfm", 0.148)],
)
def test_held_out_loss_with_nothing_tuned(real_data, name, loss):
    train, test = nz.holdout(real_data(name), 0.25, seed=0)
    assert -zoo.quick_fit(LogisticFactor(), train).log_predictive(test) < 1.02 * loss
