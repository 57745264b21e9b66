"""The facts about a model that shared code reads, so that it never tests a model's type."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Traits:
    """The facts about a model that do not depend on the data, as `model.traits` returns them.

    Shared code reads these instead of testing a model's type. To change some in a subclass, define
    `traits` to return `dataclasses.replace(super().traits, ...)`.

    Attributes:
        title: The model's name in messages and reports.
        measure: In words, what the likelihood is a probability or a density of. Two marginal
            likelihoods can be compared only if their measures are the same.
        factor_sites: The latent sites that hold the factors. Draws are aligned by these.
        own_sites: Sites without a dimension of rows that new rows do not share, such as a season.
        site_dims: The dimensions' names for each site whose declaration does not give them.
        holdout_groups: The `groups` argument of `holdout` that suits the model, if any.
        has_gradients: Whether every latent site is continuous, so that a gradient can move it.
        discrete_sites: The latent sites that are not continuous, where their names are known.
        independent_rows: Whether the rows are independent given the sites that they share.
            `Fit.transform` then takes many rows a block at a time.
        improper_prior: If a prior is no distribution, the setting that made it so. A kernel that
            samples or integrates refuses such a model.
        approximate_density: If the declared density is a numerical approximation, the part of the
            model that makes it so. The methods that follow its gradient refuse such a model.
        fractional: Whether the model applies the Poisson formula to values that are not whole.
            Only a kernel that `takes_fractions` accepts it.
        linear_mean: Whether the mean of a real cell is linear in each factor and each bias.
        function: The user's NumPyro function that the model stands for, if any. Kernels that are
            registered for that function serve the model too.
        differences: For such a function, what sets it apart from the nearest of the zoo's models.
        extras: What `fit` has added to the model, such as `"covariates"`, if anything. Only a
            kernel that `takes_extras` accepts it.
        labels: The labels of dimensions that the data does not have, such as named components.

    Examples:
        >>> import nbmf_zoo as nz
        >>> nz.models.DirichletMultinomial().traits.measure
        'a probability given the totals of the rows'
        >>> nz.models.TemporalNMF().traits.independent_rows
        False
    """

    title: str
    measure: str
    factor_sites: tuple[str, ...] = ("scores", "loadings")
    own_sites: tuple[str, ...] = field(default=(), kw_only=True)
    site_dims: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    holdout_groups: Sequence[Hashable] | None = None
    has_gradients: bool = True
    discrete_sites: tuple[str, ...] = ()
    independent_rows: bool = False
    improper_prior: str = ""
    approximate_density: str = ""
    function: Callable[..., object] | None = None
    differences: str = ""
    fractional: bool = False
    linear_mean: bool = False
    extras: str = ""
    labels: Mapping[str, tuple[Hashable, ...]] = field(default_factory=dict)
