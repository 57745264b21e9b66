"""`Calendar`: the seasonal waves and the trend whose sum multiplies a component over time."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from nbmf_zoo.core.sites import Sites

_MOST_HARMONICS = 24
# The prior deviation of a period's first wave. Its nth harmonic has this over the root of n.
_WAVE_DEVIATION = 0.5
# A loose chain can follow any growth by itself, and would take it all from a narrower prior.
_GROWTH_DEVIATION = 2.0


@dataclass(frozen=True)
class Calendar:
    """The terms of a linear model for the logarithm of a factor on each step's scores.

    The coefficients are terms × components. The waves' are the site `seasonal`. The trend's, which
    come last, are the site `growth`: the change in the logarithm from the first step to the last.
    The methods take the arrays of NumPy and of JAX alike.

    Attributes:
        periods: The length of each season, in steps.
        damping: The share of its growth that a forecast keeps from one step to the next, or `None`
            if there is no trend.
    """

    periods: tuple[float, ...] = ()
    damping: float | None = None

    def __bool__(self) -> bool:
        return bool(self.periods or self.damping)

    @property
    def waves(self) -> np.ndarray:
        """The period, the harmonic and the phase of each wave. No frequency comes twice."""
        found = {
            (round(harmonic / period, 9), phase): (period, harmonic, phase)
            for period in sorted(self.periods, reverse=True)
            for harmonic in range(1, min(int(period / 2), _MOST_HARMONICS) + 1)
            for phase in (0, 0.25)[: 1 + (2 * harmonic < period)]
        }
        return np.reshape(list(found.values()), (-1, 3)).T

    @property
    def deviations(self) -> np.ndarray:
        """The deviation of each term's normal prior."""
        return np.r_[
            _WAVE_DEVIATION / np.sqrt(self.waves[1]), [_GROWTH_DEVIATION] * bool(self.damping)
        ]

    def basis(self, steps: Any, length: Any, ahead_of: int | None = None) -> Any:
        """Return the terms at these `steps` of a series of this `length`, as steps × terms.

        After the step `ahead_of`, if one is given, the trend is damped.
        """
        xp, (period, harmonic, phase) = steps.__array_namespace__(), self.waves
        waves = xp.cos(2 * np.pi * (steps[:, None] % period * harmonic / period - phase))
        if not self.damping:
            return waves
        if ahead_of is not None:
            ahead = np.maximum(steps - ahead_of, 0)
            kept = np.cumsum(self.damping ** np.arange(ahead.max() + 1)) - 1
            steps = steps - ahead + kept[ahead]
        return xp.concatenate([waves, steps[:, None] / xp.maximum(length - 1, 1)], axis=1)

    def coefficients(self, sites: Sites) -> Any:
        """Return the coefficients that the sites hold, which may have leading axes of draws."""
        parts = [sites["seasonal"] if self.periods else sites["scores"][..., :0, :]]
        parts += [sites["growth"][..., None, :]] if self.damping else []
        return parts[-1].__array_namespace__().concatenate(parts, axis=-2)

    def sites(self, coefficients: Any) -> Sites:
        """Return the sites that hold these coefficients."""
        waves = {"seasonal": coefficients[: self.waves.shape[1]]} if self.periods else {}
        return waves | ({"growth": coefficients[-1]} if self.damping else {})
