"""Taking a candidate model's hyperparameters from the trace of a function."""

from typing import Any

import numpy as np
import numpyro.distributions as dist
from numpy.typing import ArrayLike

from nbmf_zoo.distributions import Transposed
from nbmf_zoo.functions.traces import FACTORS, Trace, family, parameter

# A family's parameters, in the order in which they are returned.
_PARAMETERS = {
    dist.Normal: ("loc", "scale"),
    dist.Gamma: ("concentration", "rate"),
    dist.InverseGamma: ("concentration", "rate"),
    dist.Beta: ("concentration1", "concentration0"),
    dist.Dirichlet: ("concentration",),
}


class MismatchError(Exception):
    """What sets a function apart from a candidate."""


class Reading:
    """A guess in `candidates` asks this for its priors. The densities are compared afterwards.

    Attributes:
        names: The function's name for each site that has been found, by the candidate's.
    """

    def __init__(self, trace: Trace) -> None:
        self.trace, self.names = trace, dict[str, str]()
        self.shape, self.rank = np.shape(trace["obs"]["value"]), len(trace["loadings"]["value"])

    def family(self, site: str) -> dist.Distribution:
        return family(self.trace[site]["fn"])

    def factor(
        self, site: str, kind: type, per: str = "component", summed: str | None = None
    ) -> list[Any]:
        """A factor's parameters, each a number or one `per` component or column.

        For a Dirichlet, `summed` is the dimension along which it adds up to 1.
        """
        dims, found = (
            ("row", "component") if site == "scores" else ("component", "column"),
            self._values(site, kind),
        )
        if found is None:
            raise MismatchError(f"its {site} are {_name(self.family(site))}, not {kind.__name__}")
        if summed and dims[not isinstance(self.trace[site]["fn"], Transposed)] != summed:
            raise MismatchError(f"its {site} do not add up to 1 over the {summed}s")
        self.names[site], across = site, 1 - dims.index(per)
        if any(np.ptp(values, axis=across).any() for values in found):
            raise MismatchError(
                f"the prior of its {site} differs from {dims[across]} to {dims[across]}"
            )
        return [collapsed(values.take(0, across)) for values in found]

    def other(self, role: str, kind: type, shape: tuple[int, ...]) -> list[float] | None:
        """The parameters of a further site of this family and shape, whatever its name."""
        for name in self.unclaimed:
            found = self._values(name, kind)
            if found and np.squeeze(found[0]).shape == tuple(n for n in shape if n != 1):
                self.names[role] = name
                return [float(values.flat[0]) for values in found]
        return None

    def of_cells(self, *names: str) -> float:
        """The first of these parameters that the cells' distribution has."""
        cells = self.family("obs")
        for name in filter(lambda name: hasattr(cells, name), names):
            return float(np.ravel(getattr(cells, name))[0])
        raise MismatchError(f"its cells are {_name(cells)}")

    @property
    def unclaimed(self) -> list[str]:
        return [name for name in self.trace if name not in ("obs", *FACTORS, *self.names.values())]

    def _values(self, name: str, kind: type) -> list[np.ndarray] | None:
        site, own = self.trace[name], type(self.family(name))

        def values(*parameters: str) -> list[np.ndarray]:
            return [np.asarray(parameter(site, one), float) for one in parameters]

        ones = np.ones(np.shape(site["value"]))
        if site["is_observed"]:
            return None
        if (own, kind) == (dist.Exponential, dist.Gamma):
            return [ones, *values("rate")]
        if (own, kind) == (dist.Uniform, dist.Beta) and np.array_equal(
            values("low", "high"), [0 * ones, ones]
        ):
            return [ones, ones]
        return values(*_PARAMETERS[kind]) if own is kind else None


def collapsed(values: ArrayLike) -> float | tuple[float, ...]:
    """One number if they are all the same."""
    values = np.asarray(values, float)
    return float(values.flat[0]) if np.ptp(values) == 0 else tuple(map(float, values))


def _name(distribution: dist.Distribution) -> str:
    return type(distribution).__name__.removesuffix("Probs").removesuffix("Logits")
