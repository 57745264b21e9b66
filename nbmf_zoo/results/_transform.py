"""Scores for new rows, with everything that rows share held at its fitted mean."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.dtypes import canonicalize_dtype
from jaxtyping import PRNGKeyArray

from nbmf_zoo.data import Matrix
from nbmf_zoo.inference import Optimiser, Sampler, lookup
from nbmf_zoo.inference._optimise import estimate, optimise
from nbmf_zoo.inference._records import Record
from nbmf_zoo.inference._registry import bind, options_of
from nbmf_zoo.inference._sample import Schedule, sample
from nbmf_zoo.inference._starts import Start, root_key
from nbmf_zoo.models import Model
from nbmf_zoo.results._align import Arrays, Dimensions
from nbmf_zoo.results._posterior import Posterior

_SCHEDULE = Schedule(lead=50, stride=4, draws=50)
# A fixed number, since a stopping rule over all the rows would make each depend on the others.
_WINDOWS = 20


def fold_in(
    model: Model, method: str, settings: dict[str, Any], means: Arrays, dims: Dimensions, X: Matrix
) -> Posterior:
    """For each entry along the first axis of `means`: the shared sites, and the mean scores."""
    shared = {name: values for name, values in means.items() if "row" not in dims[name]}
    # The default method may not suit the new rows, as when their counts are far larger.
    fitted = lookup(model, model.method_for(X) if method == model.default_method else method)
    kind = fitted.for_rows() or lookup(model, "nuts" if issubclass(fitted, Sampler) else "map")
    backend = settings["backend"] if settings["backend"] in kind.backends else "auto"
    options = {k: v for k, v in settings["options"].items() if k in options_of(kind)}
    data, scores = model.encode(X), []
    for stream in range(len(shared["loadings"])):
        fixed = {name: jnp.asarray(values[stream], dtype=float) for name, values in shared.items()}
        kernel = bind(kind, model, data, backend, fixed, **options)
        scores.append(_mean_scores(kernel, root_key(settings["seed"], stream)))
    sites: Any = {
        name: v[:, None].astype(canonicalize_dtype(float))
        for name, v in {**shared, "scores": np.array(scores)}.items()
    }
    return Posterior(Record(sites, None, None, {}), dims)  # type: ignore[arg-type]


def _mean_scores(kernel: Any, key: PRNGKeyArray) -> np.ndarray:
    start = Start({}, random=True)
    if isinstance(kernel, Optimiser):
        optimum = optimise(kernel, key, start, _WINDOWS * kernel.window, 0, lambda _: None)
        return np.asarray(estimate(kernel, optimum.state)["scores"], float)
    records = sample(kernel.adapting(_SCHEDULE.lead), key, start, 1, _SCHEDULE, lambda _: None)
    return np.asarray(records.sites["scores"]).mean(axis=(0, 1), dtype=float)
