"""Each view of a collective fit as the fit of a single matrix."""

import numpy as np

from nbmf_zoo.data import Views
from nbmf_zoo.draws.posterior import Posterior
from nbmf_zoo.draws.state import FitState, once_per_state
from nbmf_zoo.encoded.places import probes
from nbmf_zoo.models import GaussianFactor


@once_per_state
def _each_view(state: FitState) -> dict[str, FitState]:
    return {name: view_of(state, name) for name in state.data}


def views_of(state: FitState) -> dict[str, FitState]:
    """Return the state of each view by name. A single matrix is the view with the empty name."""
    return _each_view(state) if isinstance(state.data, Views) else {"": state}


def view_of(state: FitState, name: str) -> FitState:
    """Return the state of one view, with its sites named as those of a single matrix."""
    link, records = state.model._links[name], state.posterior.records
    records = records._replace(sites=link.local(records.sites))
    if records.predicted is not None:
        sizes = [len(probes(matrix.shape).rows) for matrix in state.data.values()]
        pieces = np.split(records.predicted, np.cumsum(sizes), axis=-1)
        records = records._replace(predicted=pieces[list(state.data).index(name)])
    axes = dict(zip(state.model._axes[name], ("row", "column"), strict=True))
    dims = {
        site: tuple(axes[dim] for dim in state.posterior.dims[link.prefix + site])
        for site in records.sites.keys() - {"scores", "loadings"}
    } | {"scores": ("row", "component"), "loadings": ("component", "column")}
    # A view of an entity with itself multiplies a factor by itself, so the means will not do.
    is_linear = len(axes) == 2 and isinstance(link.likelihood, GaussianFactor)
    return state.derived(
        model=link.likelihood,
        data=state.data[name],
        posterior=Posterior(records, dims),
        means=link.local(state.means),
        from_means=state.from_means and is_linear,
        is_view=True,
    )
