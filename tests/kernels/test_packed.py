"""Large sparse binary data, which `vb` and `ml` unpack a block at a time."""

import numpy as np
import pytest
import zoo
from scipy import sparse

import nbmf_zoo as nz
from nbmf_zoo.encoded import packed
from nbmf_zoo.fitting.room import require_room
from nbmf_zoo.models import BetaDir, DirBeta

VALUES = zoo.planted(BetaDir(), (23, 13))
GAPPED = np.where(np.arange(23 * 13).reshape(23, 13) % 7, VALUES, np.nan)


@pytest.fixture
def packing(monkeypatch):
    """Packs any sparse matrix, in blocks of a few rows of which the last is not full."""
    monkeypatch.setattr(packed, "_FEWEST_CELLS", 1)
    monkeypatch.setattr(packed, "_BLOCK_CELLS", 80)


@pytest.mark.parametrize(
    ("model", "method", "X"),
    [(DirBeta(3), "ml", GAPPED), zoo.thorough(BetaDir(3), "vb", VALUES)],
    ids=["ml", "vb"],
)
def test_packed_data_gives_the_fit_of_dense_data(model, method, X, packing):
    assert len(model.encode(sparse.csr_array(X)).ones) == 4
    found, expected = (
        nz.fit(model, data, method, max_iter=15, tol=0, progress=False)
        for data in (sparse.csr_array(X), X)
    )
    np.testing.assert_allclose(found.objective, expected.objective, rtol=1e-4)
    np.testing.assert_allclose(found.predict(), expected.predict(), atol=1e-3)
    likelihoods = [fit.state.posterior.records.log_likelihood.mean() for fit in (found, expected)]
    assert likelihoods[0] == pytest.approx(likelihoods[1], rel=1e-3)


def test_other_code_can_take_it_for_dense_data(packing):
    data = BetaDir().encode(sparse.csr_array(GAPPED))
    for values, observed in (data, (data.values, data.observed), BetaDir()._dense(data)):
        np.testing.assert_array_equal(np.where(observed, values, np.nan), GAPPED)


def test_only_a_method_that_works_in_blocks_has_room_for_a_huge_matrix():
    X, model = nz.as_matrix(sparse.eye_array(200_000, 40_000, format="csr")), BetaDir(5)
    require_room(nz.inference.lookup(model, "ml"), model, X)
    X = nz.as_matrix(sparse.eye_array(2_000_000, 40_000, format="csr"))
    with pytest.raises(nz.DataError, match="'vb' and 'ml' hold it as bits"):
        nz.fit(model, X)
