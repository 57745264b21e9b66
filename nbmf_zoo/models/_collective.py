"""Klami: Pólya-Gamma augmentations for factor models. Matrices that share factors (section 4.4)."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self, TypeVar

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import lax
from jaxtyping import Array, Float

from nbmf_zoo.core.by_instance import ByInstance
from nbmf_zoo.core.fields import LeftOut, nested, require_choice
from nbmf_zoo.core.sites import Sites
from nbmf_zoo.data import column_moments, in_view
from nbmf_zoo.encoded.encoding import Encoding, ViewsEncoding
from nbmf_zoo.encoded.places import Grid, Place
from nbmf_zoo.encoded.units import Units
from nbmf_zoo.encoded.views import ObservedViews
from nbmf_zoo.models._factor_model import RELEVANCE_RATE, FactorModel, Link, frames_of
from nbmf_zoo.models._factors import GaussianFactor
from nbmf_zoo.models._hyperparameters import Hyperparameters
from nbmf_zoo.models._latent import latent
from nbmf_zoo.models._model import Frames, Model
from nbmf_zoo.models._traits import Traits
from nbmf_zoo.models._views import Likelihood, View, ViewsByName

Value = TypeVar("Value")
_BOUND = LeftOut(15)


@dataclass(frozen=True)
class Collective(Model):
    """Several matrices that share the factors of the entities that they have in common.

    An entity is a set of things, such as patients or genes, and a view is a matrix between two
    entities. This suits several kinds of measurement on the same samples, or ratings with side
    information. The data is a dictionary with a matrix for each view, and each view may be real,
    binary or counts. For member i of an entity, component k, and a view between the entities R and
    C:

        ENTITY_factors[i, k] ~ Normal(0, variance = 1 / ENTITY_precision[k])
        predictor            = R_factors @ C_factors.T + the view's biases
        X[view][i, j]        ~ the view's likelihood around predictor[i, j]

    Since each entity has its own precisions, it can do without a component that others use. They
    are 1 for the entities in `standard`, and are otherwise learned under this hyperprior:

        ENTITY_precision[k] ~ Exponential(rate = 0.01 * unit[ENTITY]^2)

    The units are chosen so that those of a view's two entities multiply to the view's `scale`, as
    nearly as they can. That scale is 1 unless the view is Gaussian, and a standard entity's unit is
    1. A view's biases, noise and dispersion have the priors of its `GaussianFactor`,
    `LogisticFactor` or `NegBinomialFactor`, and their sites' names begin with `VIEW_`.

    The model is from Klami, "Pólya-Gamma augmentations for factor models", section 4.4. `cca`,
    `gfa` and `recommender` build its usual forms.

    Attributes:
        rank: A bound on the number of components, for all the views together.
        views: A `View` for each matrix, under the name that the matrix has in the data.
        standard: The entities whose precisions are fixed at 1, as the samples' are in `cca`.

    Examples:
        >>> import nbmf_zoo as nz
        >>> import numpy as np
        >>> rng = np.random.default_rng(0)
        >>> X = rng.normal(size=(40, 2)) @ rng.normal(size=(2, 12)) + rng.normal(0, 0.1, (40, 12))
        >>> data = {"x": X[:, :6], "y": X[:, 6:].copy()}
        >>> data["y"][-1] = np.nan  # The last sample was measured only in x.
        >>> fit = nz.fit(nz.models.Collective.cca(rank=5), data, progress=False)
        >>> fit.active_rank, fit.factors["sample"].shape
        (2, (40, 5))
        >>> bool(np.allclose(fit.predict(view="y")[-1], X[-1, 6:], atol=0.5))
        True
    """

    rank: int = _BOUND
    views: Mapping[str, View] = nested()
    standard: Sequence[str] = field(default=(), kw_only=True)

    symmetry: ClassVar[str] = "rotation"
    default_method: ClassVar[Any] = ByInstance["Collective"](
        "vb", lambda m: m._suits_quadrature and "vb_quadrature"
    )
    quick_method: ClassVar[str | None] = "vb"
    independent_rows: ClassVar[bool] = True

    @classmethod
    def gfa(cls, views: Sequence[str] | Mapping[str, Likelihood], rank: int = _BOUND) -> Self:
        """Return the model of group factor analysis: several views of the same samples.

        The rows of every view are the standard entity `sample`. The columns of each are an entity
        with the view's own name.

        Args:
            views: The names of Gaussian views, or a likelihood for each name as `View` takes it.
            rank: A bound on the number of components.

        Examples:
            >>> import nbmf_zoo as nz
            >>> nz.models.Collective.gfa({"genes": "gaussian", "marks": "bernoulli"}).entities
            ('sample', 'genes', 'marks')
        """
        if isinstance(views, str):
            raise ValueError(f"List the views' names, as in [{views!r}, ...].")
        likelihoods = views if isinstance(views, Mapping) else dict.fromkeys(views, "gaussian")
        by_name = {name: View("sample", name, kind) for name, kind in likelihoods.items()}
        return cls(rank, by_name, standard=("sample",))

    @classmethod
    def cca(
        cls, views: Sequence[str] | Mapping[str, Likelihood] = ("x", "y"), rank: int = _BOUND
    ) -> Self:
        """Return the model of canonical correlation analysis, which is `gfa` with two views.

        Examples:
            >>> import nbmf_zoo as nz
            >>> nz.models.Collective.cca().entities
            ('sample', 'x', 'y')
        """
        if len(views) != 2:
            raise ValueError(f"cca takes two views, not {len(views)}. Use gfa.")
        return cls.gfa(views, rank)

    @classmethod
    def recommender(
        cls,
        rank: int = _BOUND,
        ratings: Likelihood = "gaussian",
        user_features: Likelihood = "gaussian",
        item_features: Likelihood = "gaussian",
    ) -> Self:
        """Return a model of ratings, with features of the users and of the items.

        Its three views have the names of the last three arguments.

        Args:
            rank: A bound on the number of components.
            ratings: The likelihood of the users × items matrix. Under `"gaussian"`, both the users
                and the items have biases.
            user_features: The likelihood of the users × features matrix.
            item_features: The likelihood of the items × features matrix.

        Examples:
            >>> import nbmf_zoo as nz
            >>> nz.models.Collective.recommender(item_features="bernoulli").entities
            ('user', 'item', 'user_feature', 'item_feature')
        """
        if ratings == "gaussian":
            ratings = GaussianFactor(bias="both")
        views = {
            "ratings": View("user", "item", ratings),
            "user_features": View("user", "user_feature", user_features),
            "item_features": View("item", "item_feature", item_features),
        }
        return cls(rank, views)

    @property
    def entities(self) -> tuple[str, ...]:
        """The names of the entities, in the order in which the views first mention them."""
        return tuple(dict.fromkeys(entity for axes in self._axes.values() for entity in axes))

    @property
    def _axes(self) -> dict[str, tuple[str, str]]:
        """For each view, the entities of its rows and of its columns."""
        return {name: (view.rows, view.columns) for name, view in self.views.items()}

    @property
    def _suits_quadrature(self) -> bool:
        """Whether some view is binary or holds counts, and none has explicit noise."""
        likelihoods = [view.likelihood for view in self.views.values()]
        return any(x._has_logits for x in likelihoods) and not any(x._noisy for x in likelihoods)

    @property
    def _links(self) -> dict[str, Link]:
        """For each view, its likelihood and the names of the sites on which it depends."""
        return {
            name: Link(
                view.likelihood, (f"{view.rows}_factors", f"{view.columns}_factors"), f"{name}_"
            )
            for name, view in self.views.items()
        }

    @property
    def _relevances(self) -> dict[str, str | None]:
        """For each entity's factors, the site of their precisions, or `None` if they are 1."""
        return {
            f"{entity}_factors": None if entity in self.standard else f"{entity}_precision"
            for entity in self.entities
        }

    @property
    def traits(self) -> Traits:
        measures = (
            f"{self.views[n].likelihood.traits.measure} for {n!r}" for n in sorted(self.views)
        )
        return replace(
            super().traits,
            measure=" and ".join(measures),
            factor_sites=tuple(self._relevances),
            linear_mean=True,
            extras=max(view.likelihood.traits.extras for view in self.views.values()),
        )

    def hyperpriors(self) -> dict[str, dist.Distribution]:
        """Return the hyperpriors of the entities' precisions, and those of each view's own sites.

        Each entity gets a unit such that the units of a view's entities multiply to that view's
        scale, as nearly as they can. That is a least-squares problem in their logarithms.
        """
        free = [entity for entity in self.entities if entity not in self.standard]
        touches = np.array(
            [[entity in axes for entity in free] for axes in self._axes.values()], float
        )
        logs = jnp.log(jnp.array([view.likelihood._scale for view in self.views.values()]))
        squares = jnp.exp(2 * (np.linalg.pinv(touches) * logs).sum(axis=1))
        return {
            f"{entity}_precision": dist.Gamma(1.0, RELEVANCE_RATE * square)
            for entity, square in zip(free, squares, strict=True)
        } | self._of_views(lambda likelihood: likelihood.hyperpriors())

    @property
    def hyperparameters(self) -> Hyperparameters:
        given = self._of_views(lambda likelihood: likelihood.hyperparameters.values)
        precisions = [name for name in self._relevances.values() if name]
        return Hyperparameters(self.hyperpriors(), given, precisions, self.rank)

    def _of_views(self, by_site: Callable[[FactorModel], Mapping[str, Value]]) -> dict[str, Value]:
        """Merge what `by_site` gives for each view's likelihood, each key under its prefix.

        A likelihood's `precision` is left out, since here the precisions belong to the entities.
        """
        return {
            link.prefix + name: value
            for link in self._links.values()
            for name, value in by_site(link.likelihood).items()
            if name != "precision"
        }

    def prior(self, shape: tuple[int, ...]) -> Sites:
        """Declare the latent sites, and return their values. `shape` has each entity's size."""
        sizes, hyperpriors = dict(zip(self.entities, shape, strict=True)), self.hyperpriors()
        sites, component = {}, {"component": self.rank}
        for (entity, size), (name, relevance) in zip(
            sizes.items(), self._relevances.items(), strict=True
        ):
            precision = latent(relevance, hyperpriors[relevance], component) if relevance else 1.0
            spread = dist.Normal(0, lax.rsqrt(precision))
            sites[name] = latent(name, spread, {entity: size, **component})
        for name, link in self._links.items():
            lines = [{entity: sizes[entity]} for entity in self._axes[name]]
            sites |= link.likelihood._own_prior(lines, link.prefix)
        return sites

    def observation(self, sites: Sites, at: Place) -> dist.Distribution:
        raise TypeError("A Collective has one distribution of cells for each view.")

    def __call__(self, X: object = None, *, shape: Any = None) -> Any:  # type: ignore[override]
        """Declare the model in NumPyro, and return the cells of each view by its name.

        Pass either the data, or for a prior draw each entity's size, as `shape={entity: size}`. The
        cells are the sites `VIEW_obs`.
        """
        if (X is None) == (shape is None):
            raise TypeError("Pass either the data, model(X), or model(shape={entity: size}).")
        data = None if X is None else self.encode(X)
        sites = self.prior(data.shape if data else tuple(shape[e] for e in self.entities))
        cells = {}
        for name, link in self._links.items():
            own = link.local(sites)
            cells[name] = (
                link.likelihood._declare(f"{name}_obs", own, data.views[name])
                if data
                else numpyro.sample(
                    f"{name}_obs", link.likelihood.observation(own, Grid()).to_event(2)
                )
            )
        return cells

    def check(self, X: Any) -> None:
        """Raise a `DataError` unless each view's likelihood can take its matrix in `X`."""
        for name, view in self.views.items():
            with in_view(name):
                view.likelihood.check(X[name])

    def site_frames(self) -> Frames:
        return frames_of(self.hyperpriors(), self._relevances, self._links)

    def for_data(self, X: Any) -> Self:
        """Return the model with each view's constants fixed from its matrix in `X`.

        Unless it is asked for, a view in mixed units is standardised only if its columns belong to
        no other view.
        """
        uses, views = [entity for axes in self._axes.values() for entity in axes], {}
        for name, view in self.views.items():
            likelihood = view.likelihood
            if uses.count(view.columns) == 1:
                likelihood = replace(likelihood, bias=likelihood._plain().bias)
            else:
                likelihood = likelihood._plain()
            views[name] = replace(view, likelihood=likelihood.for_data(X[name]))
        return replace(self, views=views)

    def _for_new_members(self, X: Any, entity: str) -> Self:
        """Return the fitted model with units for any new columns of a standardised view."""
        views = dict(self.views)
        for name, view in views.items():
            if view.columns == entity and getattr(view.likelihood, "units", None):
                units = Units.of(column_moments(X[name]))
                views[name] = replace(view, likelihood=replace(view.likelihood, units=units))
        return replace(self, views=views)

    def _plain(self) -> Self:
        views = {n: replace(v, likelihood=v.likelihood._plain()) for n, v in self.views.items()}
        return replace(self, views=views)

    def needs_float64(self, X: Any) -> bool:
        return any(view.likelihood.needs_float64(X[name]) for name, view in self.views.items())

    @property
    def encoding(self) -> Encoding:
        return ViewsEncoding(self._axes, self.entities)

    def log_likelihood(self, sites: Sites, data: ObservedViews) -> Float[Array, ""]:
        logs = [
            link.likelihood.log_likelihood(link.local(sites), data.views[name])
            for name, link in self._links.items()
        ]
        return jnp.stack(logs).sum()

    def probed_means(self, sites: Sites, shape: tuple[int, ...]) -> Array:
        sizes = dict(zip(self.entities, shape, strict=True))
        shapes = {name: (sizes[a], sizes[b]) for name, (a, b) in self._axes.items()}
        means = [
            link.likelihood.probed_means(link.local(sites), shapes[name])
            for name, link in self._links.items()
        ]
        return jnp.concatenate(means)

    def component_sizes(self, draws: dict[str, np.ndarray], constants: Sites) -> np.ndarray:
        """Return each component's size in each draw, summed over the views in their own units."""
        sizes = [
            link.likelihood.component_sizes(link.local(draws), constants)
            / link.likelihood._scale**2
            for link in self._links.values()
        ]
        return np.sum(sizes, axis=0)

    def __post_init__(self) -> None:
        super().__post_init__()
        views = self.views
        if not (isinstance(views, Mapping) and views) or not all(
            isinstance(name, str) and isinstance(view, View) for name, view in views.items()
        ):
            raise ValueError(
                "views must give a View by name, as in {'ratings': View('user', 'item')}."
            )
        ranked = {
            n: replace(v, likelihood=replace(v.likelihood, rank=self.rank))
            for n, v in views.items()
        }
        object.__setattr__(self, "views", ViewsByName(ranked))
        standard = (self.standard,) if isinstance(self.standard, str) else tuple(self.standard)
        object.__setattr__(self, "standard", standard)
        for entity in standard:
            require_choice("standard", entity, self.entities)
        names = [*self.entities, *self._relevances, *filter(None, self._relevances.values())]
        names += [
            link.prefix + n for link in self._links.values() for n in link.likelihood._own_sites()
        ]
        for name in names:
            if "/" in name:
                raise ValueError(f"A file could not hold the name {name!r}. Leave the slash out.")
            if names.count(name) > 1:
                raise ValueError(f"Two things would be named {name!r}. Rename a view or an entity.")
