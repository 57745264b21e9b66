"""The shapes in the kernels' annotations are enforced, in every test that runs a kernel."""

import jax.numpy as jnp
import numpy as np
import pytest

import nbmf_zoo as nz
from nbmf_zoo.inference.base.registry import bind
from nbmf_zoo.inference.kernels.binary.aspects import Counts, outcome_probabilities
from nbmf_zoo.inference.updates.concentrations import log_evidence


def test_a_wrong_number_of_axes_is_caught():
    with pytest.raises(TypeError, match="loadings"):
        outcome_probabilities(jnp.ones(3))


def test_two_arguments_must_agree_on_an_axis():
    with pytest.raises(TypeError, match="concentration"):
        log_evidence(jnp.ones((5, 3)), jnp.ones(1))


def test_the_fields_of_a_state_are_checked():
    kernel = bind(nz.inference.lookup(nz.models.BetaDir(2), "vb"), nz.models.BetaDir(2), np.eye(3))
    with pytest.raises(TypeError, match="counts"):
        kernel.joined(Counts(jnp.ones((3, 2)), jnp.ones((3, 4, 2))))
