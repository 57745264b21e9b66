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
    """A function is not the candidate model. The message says why, as a clause to follow "but"."""


class Reading:
    """A function's trace, from which a guess in `candidates` reads the priors that it expects.

    A reading checks only families and shapes. `recognise` compares the densities afterwards, and so
    catches whatever a guess has got wrong.

    Attributes:
        trace: One run of the function.
        names: For each of the candidate's sites that has been found, the function's name for it.
        shape: The shape of the data.
        rank: The number of components.
    """

    def __init__(self, trace: Trace) -> None:
        self.trace, self.names = trace, dict[str, str]()
        self.shape, self.rank = np.shape(trace["obs"]["value"]), len(trace["loadings"]["value"])

    def family(self, site: str) -> dist.Distribution:
        """Return a site's distribution without its plates, events and masks."""
        return family(self.trace[site]["fn"])

    def factor(
        self, site: str, kind: type, per: str = "component", summed: str | None = None
    ) -> list[Any]:
        """Return the parameters of a factor's prior, and record that site as found.

        Args:
            site: `"scores"` or `"loadings"`.
            kind: The family that the prior must have, a key of `_PARAMETERS`.
            per: The dimension along which the parameters may vary, `"component"` or `"column"`.
            summed: For a Dirichlet, the dimension along which the factor must add up to 1.

        Returns:
            Each parameter as one number, or as a tuple if it varies along `per`.

        Raises:
            MismatchError: If the prior has another family, or varies or adds up along the other
                dimension.
        """
        dims = ("row", "component") if site == "scores" else ("component", "column")
        if (found := self._values(site, kind)) is None:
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
        """Find an unclaimed site of this family and shape, and claim it as the site `role`.

        Its own name does not matter, and nor do axes of length 1. Returns the parameters of its
        first entry, or `None` if there is no such site.
        """
        for name in self.unclaimed:
            found = self._values(name, kind)
            if found and np.squeeze(found[0]).shape == tuple(n for n in shape if n != 1):
                self.names[role] = name
                return [float(values.flat[0]) for values in found]
        return None

    def of_cells(self, *names: str) -> float:
        """Return the first entry of the first of these parameters that the cells' family has."""
        cells = self.family("obs")
        for name in filter(lambda name: hasattr(cells, name), names):
            return float(np.ravel(getattr(cells, name))[0])
        raise MismatchError(f"its cells are {_name(cells)}")

    @property
    def unclaimed(self) -> list[str]:
        """The function's further sites for which the candidate has so far shown no counterpart."""
        return [name for name in self.trace if name not in ("obs", *FACTORS, *self.names.values())]

    def _values(self, name: str, kind: type) -> list[np.ndarray] | None:
        """Return a latent site's parameters for each entry, or `None` if it is not of this `kind`.

        An exponential counts as a Gamma of shape 1, and a uniform on (0, 1) as Beta(1, 1).
        """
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
    """Return the values as one float if they are all the same, and otherwise as a tuple."""
    values = np.asarray(values, float)
    return float(values.flat[0]) if np.ptp(values) == 0 else tuple(map(float, values))


def _name(distribution: dist.Distribution) -> str:
    return type(distribution).__name__.removesuffix("Probs").removesuffix("Logits")
