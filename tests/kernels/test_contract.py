"""What every kernel owes. A kernel is tested here by being registered."""

import re

import jax
import numpy as np
import pytest
import zoo
from numpyro.infer.util import log_density
from scipy.special import logsumexp

import nbmf_zoo as nz
from nbmf_zoo.core.keys import root_key
from nbmf_zoo.inference.base.registry import bind
from nbmf_zoo.inference.drivers.optimising import _iterate, draw_one
from nbmf_zoo.inference.drivers.sampling import Schedule, _run
from nbmf_zoo.inference.runs.checkpoint import Checkpoint
from nbmf_zoo.inference.runs.starts import begin

every_case = zoo.cases(versions=zoo.is_shared)
# For `nuts`, `svi` and `map`, what the drivers decide is tested on the first model alone.
not_for_each_model = zoo.cases(zoo.is_distinct, versions=zoo.is_shared)
once_for_each_algorithm = zoo.cases(zoo.is_first)
# A file holds a model and a checkpoint holds an algorithm's state, so CI takes each of those once.
for_each_model_and_algorithm = zoo.cases(
    zoo.is_distinct, lambda case: zoo.is_first(case) or zoo.is_default(case), versions=zoo.is_shared
)
# Every program is compiled again in float64, so CI takes one kernel from each of four families.
IN_FLOAT64 = {
    "beta-dir-collapsed_gibbs-numba",
    "gamma-poisson-vb-numba",
    "gaussian-factor-gibbs-jax",
    "gaussian-nmf-ml-numba",
}


@pytest.fixture
def fit(case):
    return zoo.awkward_fit(case)


def searches(case):
    """Whether it is an optimiser that searches. A sampler has chains, and a stream one search."""
    return not issubclass(case.kernel, nz.inference.Sampler) and case.method != "stochastic_vb"


def refit(case, X, **settings):
    return zoo.quick_fit(case.model, X, case.method, backend=case.backend, **settings)


@every_case
def test_awkward_rows_and_columns_keep_their_place_and_label(fit):
    X = zoo.awkward(fit.model)
    predicted = fit.predict()
    assert list(fit.scores.row) == list(predicted.row) == list(X.index)
    assert list(fit.loadings.column) == list(predicted.column) == list(X.columns)
    assert all(np.isfinite(values).all() for values in [predicted, *fit.means.values()])
    gaps = predicted[zoo.MISSING_ROW], predicted[:, zoo.MISSING_COLUMN]
    biased = any("bias" in name for name in fit.means)
    rotates = fit.model.symmetry == "rotation"
    # A factor of either sign has the prior mean 0, so without biases 0 is right in its gap.
    for gap, signed in zip(gaps, (rotates, rotates or fit.model.name == "semi-nmf"), strict=True):
        assert fit.model.per_token or (signed and not biased) or abs(gap).mean() > 0.01
    assert (np.diff(fit.shares) <= 1e-12).all()


@every_case
def test_the_planted_blocks_are_found(case, fit):
    rows, columns = np.arange(9, 20), np.arange(9, 40)
    predicted = fit.predict().to_numpy()[np.ix_(rows, columns)]
    inside = rows[:, None] % 3 == columns % 3
    assert predicted[inside].mean() > 1.5 * abs(predicted[~inside].mean())


@not_for_each_model
def test_values_under_a_mask_change_nothing_and_nothing_compiles_again(case, fit, compilations):
    X = zoo.awkward(fit.model).to_numpy()
    masked = np.ma.array(np.where(np.isnan(X), 1, X), mask=np.isnan(X))
    before = len(compilations)
    again = refit(case, masked)
    assert len(compilations) == before
    np.testing.assert_array_equal(again.loadings, fit.loadings)


@not_for_each_model
def test_missing_cells_are_not_read_as_zeros(case, fit):
    if fit.model.per_token:
        pytest.skip("a multinomial takes no single missing cell")
    X = zoo.awkward(fit.model)
    # Cells of a planted block, which are large.
    cells, predictions = (slice(12, None, 3), slice(9, 27, 3)), []
    for value in (np.nan, 0):
        X.iloc[cells] = value
        predictions.append(refit(case, X).predict()[cells])
    hidden, zeroed = predictions
    assert hidden.mean() > zeroed.mean()


@once_for_each_algorithm
def test_another_seed_gives_another_run(case, fit):
    assert not np.array_equal(refit(case, fit.data, seed=1).loadings, fit.loadings)


@zoo.cases(lambda case: zoo.is_first(case) and searches(case), quick=None)
def test_several_searches_are_no_worse_than_one_and_agree_on_the_blocks(case, fit):
    best = refit(case, fit.data, effort="normal")
    assert best.settings["searches"] > 1
    # The planted blocks are plain, so most searches must find every component that is in use.
    assert best.active_rank > 1
    assert best.state.agreement.found[:, : best.active_rank].mean(axis=0).min() > 0.5
    # A stochastic method's objective is noisy, so searches are ranked by its mean over a window.
    window = nz.inference.lookup(fit.model, fit.method).window
    several, one = (np.mean(each.objective[-window:]) for each in (best, fit))
    assert several > one - 0.02 * abs(one)


@every_case
def test_a_row_with_one_cell_is_less_certain_than_full_rows(fit):
    if fit.uncertainty == "none":
        assert "no uncertainty" in repr(fit)
        return
    lower, upper = fit.interval(0.9).to_numpy()
    # A multinomial's predictions scale with the row total, which is given and not uncertain.
    spread = (upper - lower).sum(axis=1) / (
        np.nansum(fit.data, axis=1).clip(1) if fit.model.per_token else 1
    )
    if fit.model.holdout_unit == "steps":
        # A step takes its level from its neighbours, and that may be low.
        spread /= fit.predict().sum("column").to_numpy()
    assert spread[zoo.THIN_ROW] > np.median(spread[9:])


@every_case
def test_the_declaration_gives_the_recorded_log_likelihood(fit):
    draws = fit.idata.posterior.isel(chain=0, draw=-1)
    # Maximum likelihood has no hyperparameters, and the likelihood needs none.
    sites = fit.model.hyperparameters.prior_means()
    sites.update({name: draws[name].to_numpy() for name in fit.means})

    @jax.jit
    def of_obs(sites):
        site = log_density(fit.model, (fit.data,), {}, sites)[1]["obs"]
        return site["fn"].log_prob(site["value"]).sum()

    # Where a fit is perfect, NumPyro's Bernoulli terms cancel to their rounding.
    assert of_obs(sites) == pytest.approx(float(draws["total_log_likelihood"]), rel=1e-4, abs=1e-4)


@zoo.cases(in_ci=zoo.is_distinct, versions=zoo.is_shared)
def test_transform_recovers_the_training_rows_and_moves_nothing(fit):
    before = fit.loadings.copy()
    scores = fit.transform(zoo.awkward(fit.model).iloc[:, ::-1])
    assert list(scores.row) == list(fit.scores.row)
    np.testing.assert_array_equal(fit.loadings, before)
    theirs, ours = (s.to_numpy()[9:] @ before.to_numpy() for s in (fit.scores, scores))
    assert np.abs(ours - theirs).mean() < 0.25 * np.abs(theirs - theirs.mean(axis=0)).mean()


@not_for_each_model
def test_a_transformed_row_owes_nothing_to_the_others(fit):
    if fit.method in ("nuts", "svi", "map"):
        pytest.skip("gradient methods share a random stream among the rows")
    if fit.model.holdout_unit == "steps":
        pytest.skip("a time step depends on its neighbours")
    X = zoo.awkward(fit.model).to_numpy()
    others = X.copy()
    # The same cells in other rows, so that nothing compiles again.
    others[9:] = np.roll(X[9:], 1, axis=0)[:, ::-1]
    others[13] = X[12]
    alone, among = fit.transform(others)[13].to_numpy(), fit.transform(X)[12].to_numpy()
    if isinstance(fit.model, nz.models.BernoulliPoisson):
        # A run of ones bounds a score only from below, so the data settles only the probabilities.
        alone, among = (-np.expm1(-row @ fit.loadings.to_numpy()) for row in (alone, among))
    # Direct Gibbs has one random stream for all the rows, and so Monte Carlo error.
    assert (
        np.abs(alone - among).sum() < (0.1 if fit.method == "gibbs" else 0.005) * abs(among).sum()
    )


@zoo.cases(
    lambda case: zoo.is_first(case) or case.backend == "jax",
    in_ci=zoo.is_distinct,
    versions=zoo.is_first,
)
def test_the_kernel_exports_for_accelerators_in_full_precision(case):
    X = case.model.encoding.prepare(zoo.awkward(case.model))
    # "auto" stands in for Numba: off a CPU it must fall back to JAX.
    kernel = bind(case.kernel, case.model.for_data(X), X, case.backend.replace("numba", "auto"))
    samples = isinstance(kernel, nz.inference.Sampler)
    kernel = kernel.adapting(150) if samples else kernel
    leaves, structure = jax.tree.flatten(kernel)

    @jax.jit
    def whole_loop(leaves):
        kernel = structure.unflatten(leaves)
        state, keys = begin(kernel, root_key(0), 0, {}, random=False)
        if samples:
            return jax.tree.leaves(_run(kernel, keys, state, Schedule(1, 1, 2), 0, 3, batch_size=2))
        state, objective = _iterate(kernel, keys, state, 0, 3)
        return objective, jax.tree.leaves(draw_one(kernel, keys, state, 0))

    program = jax.export.export(whole_loop, platforms=("cuda", "tpu"))(leaves).mlir_module()
    assert not re.search(r"custom_call @\w*callback|stablehlo\.(send|recv|infeed|outfeed)", program)
    products = re.findall(r"stablehlo\.dot_general.*", program)
    assert [line for line in products if "[HIGHEST, HIGHEST]" not in line] == []


@zoo.cases(zoo.is_distinct, in_ci=lambda case: case.name in IN_FLOAT64, quick=None)
def test_float64_gives_the_same_answer(case, fit):
    with jax.enable_x64():
        wide = refit(case, fit.data)
        assert wide.idata.posterior["scores"].dtype == np.float64
        assert np.isfinite(wide.transform(fit.data)).all()
    assert wide.log_predictive(fit.data) == pytest.approx(fit.log_predictive(fit.data), abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(("shape", "rank"), [((1, 6), 2), ((6, 1), 2), ((20, 10), 1)])
@once_for_each_algorithm
def test_the_smallest_problems_fit_or_say_why_not(case, shape, rank):
    model, X = type(case.model)(rank), zoo.planted(case.model, shape)
    X[1::10] = np.nan
    try:
        fit = refit(case._replace(model=model), X)
    except nz.DataError as error:
        reason = str(error)
    else:
        assert np.isfinite(fit.predict()).all()
        assert np.isfinite(fit.transform(X)).all()
        return
    assert "rank" in reason


@for_each_model_and_algorithm
def test_it_is_saved_and_loaded_whole(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    back = nz.load(tmp_path / "fit.nc")
    assert (back.model, back.settings, repr(back)) == (fit.model, fit.settings, repr(fit))
    np.testing.assert_array_equal(back.objective, fit.objective)
    assert back.predict().identical(fit.predict())
    assert back.transform(fit.data).identical(fit.transform(fit.data))
    assert all(
        back.idata[group].equals(fit.idata[group]) for group in ("posterior", "observed_data")
    )


@for_each_model_and_algorithm
def test_a_stopped_run_resumes_to_the_same_result(case, fit, tmp_path, monkeypatch):
    keeping, reached = {"checkpoint": tmp_path / "run.npz"}, Checkpoint.reached

    def interrupt(self, chain, done, arrays):
        reached(self, chain, done, arrays)
        if done > (160 if fit.uncertainty == "sampled" else 3):
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Checkpoint, "reached", interrupt)
        patch.setattr("nbmf_zoo.core.progress._GROWTH", 1)
        with pytest.raises(KeyboardInterrupt):
            refit(case, fit.data, **keeping)
    assert keeping["checkpoint"].exists()
    assert refit(case, fit.data, **keeping).idata.posterior.equals(fit.idata.posterior)


@once_for_each_algorithm
def test_other_columns_are_refused_and_the_score_is_that_by_hand(fit):
    X = zoo.awkward(fit.model)
    with pytest.raises(nz.DataError, match=r"drop them: 'new'.*add them .*'c2'"):
        fit.transform(X.rename(columns={"c2": "new"}))
    if not fit.model.per_token:
        pointwise = fit.to_arviz(log_likelihood=True).log_likelihood["obs"].to_numpy()
        by_hand = logsumexp(pointwise, axis=(0, 1)).mean() - np.log(pointwise[..., 0].size)
        assert fit.log_predictive(X) == pytest.approx(by_hand, abs=1e-4)
