"""The binary and semi-NMF kernels hold exactly the sites in `fixed`, or refuse to."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nbmf_zoo as nz
from nbmf_zoo.core.keys import root_key
from nbmf_zoo.inference.base.registry import bind
from nbmf_zoo.inference.kernels.binary.rows import RowGibbs
from nbmf_zoo.models import BetaDir, DirBeta, DirDir, SemiNMF

X = np.array([[1, 0, 1], [1, 0, 1], [0, np.nan, 1], [0, 1, 0]])
VALUES = {
    "scores": np.array([[0.9, 0.1], [0.6, 0.4], [0.3, 0.7], [0.2, 0.8]]),
    "loadings": np.array([[0.9, 0.2, 0.7], [0.1, 0.8, 0.3]]),
    "noise_var": 0.5,
    **{name: np.array([0.4, 1.7]) for name in ("alpha", "beta", "gamma", "eta")},
}


def holding(model, method, *names):
    fixed = {name: jnp.asarray(VALUES[name]) for name in names}
    return bind(nz.inference.lookup(model, method), model, X, "jax", fixed)


def unchanged_outputs(function, state):
    """The fields that `function` passes through, read from its trace, which needs no compiling."""
    traced = jax.make_jaxpr(function)(state).jaxpr
    pairs = zip(state._fields, traced.invars, traced.outvars, strict=True)
    return {name for name, before, after in pairs if before is after}


def first_state(kernel):
    return jax.eval_shape(lambda key: kernel.init(key, kernel.random_start(key)), root_key(0))


@pytest.mark.parametrize(
    "names", [("loadings",), ("scores",), ("noise_var",), ("loadings", "noise_var")]
)
def test_semi_nmf_moves_all_but_the_held_sites(names):
    kernel = holding(SemiNMF(2), "gibbs", *names)
    step = partial(kernel.step, root_key(0))
    assert unchanged_outputs(step, first_state(kernel)) == set(names)


def test_only_new_rows_share_their_random_numbers():
    kernel = holding(SemiNMF(2), "gibbs", "loadings", "noise_var")
    start = jax.jit(lambda kernel: kernel.random_start(root_key(0))["scores"])
    assert np.ptp(start(kernel), axis=0).all()
    assert not np.ptp(start(kernel.on_new_rows({})), axis=0).any()


def test_dir_dir_holds_one_concentration_and_learns_the_other():
    kernel = holding(DirDir(2), "collapsed_gibbs", "gamma")
    step = partial(kernel.between_sweeps, root_key(0))
    assert unchanged_outputs(step, first_state(kernel)) & {"gamma", "eta"} == {"gamma"}
    gamma = jax.jit(lambda key: kernel.init(key, kernel.random_start(key)).gamma)(root_key(0))
    np.testing.assert_allclose(gamma, VALUES["gamma"], rtol=1e-6)


def test_the_pilot_run_of_cvb0_keeps_held_hyperparameters():
    kernel = holding(BetaDir(2, 1, 1), "cvb0", "gamma")
    gamma = jax.jit(lambda key: kernel.init(key, kernel.random_start(key)).priors.rows)(root_key(0))
    np.testing.assert_allclose(gamma, VALUES["gamma"], rtol=1e-6)


def test_a_stream_infers_its_rows_from_held_loadings():
    kernel = holding(BetaDir(2, 1, 1, 1), "stochastic_vb", "loadings")

    @jax.jit
    def row_counts(key):
        shared = kernel.first(key, kernel.random_start(key))
        even = shared._replace(outcomes=jnp.ones_like(shared.outcomes))
        return kernel.infer(key, even).counts.rows

    np.testing.assert_array_equal(row_counts(root_key(0)).argmax(axis=1)[::3], [0, 1])


@pytest.mark.parametrize(
    ("model", "method", "name", "message"),
    [
        (BetaDir(2), "collapsed_gibbs", "loadings", "integrates the loadings out"),
        (DirBeta(2), "cvb0", "scores", "integrates the scores out"),
        (DirDir(2), "collapsed_gibbs", "loadings", "integrates the loadings out"),
        (BetaDir(2), "vb", "loadings", "Give alpha and beta"),
        (DirBeta(2), "vb", "loadings", "Give eta"),
        (SemiNMF(2), "gibbs", "alpha", "the latent sites are"),
    ],
)
def test_a_site_that_cannot_be_held_is_refused(model, method, name, message):
    with pytest.raises(ValueError, match=message):
        holding(model, method, name)


def test_the_update_of_the_rows_refuses_to_freeze_a_hyperparameter():
    with pytest.raises(ValueError, match="must hold gamma, loadings"):
        bind(RowGibbs, BetaDir(2, 1, 1), X, fixed={"loadings": jnp.asarray(VALUES["loadings"])})
