"""Maximum likelihood: KL-NMF for the Poisson model (Lemma 2), and PLSI for the multinomial."""

from abc import abstractmethod
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from nbmf_zoo.core.sites import Sites
from nbmf_zoo.encoded.rows import Rows
from nbmf_zoo.encoded.sparse import Sparse
from nbmf_zoo.inference.base.contract import Optimiser
from nbmf_zoo.inference.base.registry import register
from nbmf_zoo.inference.kernels.counts.allocation import Tally, floored
from nbmf_zoo.inference.kernels.counts.components import of_columns, refusing_regressions
from nbmf_zoo.inference.kernels.counts.em_start import EmStarted
from nbmf_zoo.models import DirichletMultinomial, GammaPoisson, Model


class EmState(NamedTuple):
    """The factors, and the expected tokens under them."""

    scores: Float[Array, "rows rank"]
    words: Float[Array, "columns rank"]
    tally: Tally


class _Likelihood(EmStarted[EmState], Optimiser[EmState]):
    """An optimiser whose objective is the log likelihood. The model's priors play no part."""

    tol: ClassVar[float] = 1e-5

    @classmethod
    def refuses(cls, model: Model) -> str | None:
        return refusing_regressions(model) or super().refuses(model)

    def start(self, key: PRNGKeyArray) -> Sites:
        return self.random_start(key)

    def init(self, key: PRNGKeyArray, start: Sites) -> EmState:
        return self._at(*self.unpack(start)[:2])[0]

    @abstractmethod
    def _at(
        self, scores: Float[Array, "rows rank"], words: Float[Array, "columns rank"]
    ) -> tuple[EmState, Float[Array, ""]]:
        """Return the state at these factors, and the objective there."""

    def estimate(self, state: EmState) -> Sites:
        return self.pack(floored(state.scores), floored(state.words), {})


@register(GammaPoisson, "ml")
class KlNmf(_Likelihood, takes_fractions=True):
    """A step makes Lee and Seung's updates: of the scores, then of the loadings given those.

    One pass over the data serves both, so the state's tally by word is half a step ahead of its
    tally by row.
    """

    splits = _pads = True

    def step(self, key: PRNGKeyArray, state: EmState) -> tuple[EmState, Float[Array, ""]]:
        scores, words = (
            state.tally.rows * _reciprocal(self.row_exposure(state.words, {})),
            state.words,
        )
        if "loadings" not in self.known:
            words = self.anchors.hold(
                state.tally.words * _reciprocal(self.word_exposure(scores, {}))
            )
        return self._at(scores, words)

    def _at(
        self, scores: Float[Array, "rows rank"], words: Float[Array, "columns rank"]
    ) -> tuple[EmState, Float[Array, ""]]:
        scores, words = scores * words.sum(axis=0), self.normalised(words)
        tally, logs = self.expect(scores, words, gains=_reciprocal(self.row_exposure(words, {})))
        return EmState(scores, words, tally), logs + self.other_terms(scores, words, {})

    def estimate(self, state: EmState) -> Sites:
        """Return the factors, with the mean of the others for a wholly missing row or column.

        The likelihood says nothing of such a row or column. New rows are not filled in, since each
        must not depend on the others.
        """
        scores, words = state.scores, state.words
        if self.missing is not None and not self.rows_only:
            scores = _filled(scores, self.data.seen, self.rows)
        if self.missing is not None and "loadings" not in self.known:
            ones = self.rows.only(jnp.ones((len(scores), 1)))
            seen = self.rows.total(of_columns(self.data, None, ones)) > 0.5
            words = self.anchors.hold(_filled(words, seen, self._real_columns))
            scores, words = scores * words.sum(axis=0), self.normalised(words)
        return super().estimate(state._replace(scores=scores, words=words))


@register(DirichletMultinomial, "ml")
class Plsi(_Likelihood):
    """A step is one iteration of Hofmann's EM.

    With `tempering` below 1, tokens are shared in proportion to the weights raised to that power.
    Each token then adds to the objective the log of the sum of those powers, divided by
    `tempering`.
    """

    splits = _pads = True

    def __init__(
        self,
        model: Model,
        data: Sparse,
        *,
        tempering: float = 1.0,
        fixed: Sites | None = None,
        backend: str = "auto",
    ) -> None:
        super().__init__(model, data, fixed=fixed, backend=backend)
        if not 0 < tempering <= 1:
            raise ValueError(f"tempering must be above 0 and at most 1, not {tempering!r}.")
        self.tempering = float(tempering)

    def step(self, key: PRNGKeyArray, state: EmState) -> tuple[EmState, Float[Array, ""]]:
        rows = state.tally.rows + jnp.finfo(state.scores.dtype).tiny
        words = state.words if "loadings" in self.known else self.normalised(state.tally.words)
        return self._at(rows / rows.sum(axis=1, keepdims=True), words)

    def _at(
        self, scores: Float[Array, "rows rank"], words: Float[Array, "columns rank"]
    ) -> tuple[EmState, Float[Array, ""]]:
        tally, logs = self.expect(scores**self.tempering, words**self.tempering)
        objective = logs / self.tempering + self.other_terms(scores, words, {})
        return EmState(scores, words, tally), objective


def _filled(
    factor: Float[Array, "lines rank"], seen: Bool[Array, "#lines 1"], lines: Rows
) -> Float[Array, "lines rank"]:
    """Return the factor with each line that is not `seen` set to the mean of those that are."""
    return jnp.where(seen, factor, lines.sum(factor * seen) / lines.sum(seen))


def _reciprocal(exposure: Float[Array, "lines rank"]) -> Float[Array, "lines rank"]:
    """Return 1 / exposure, where an exposure counts as no less than its rounding error.

    Exposures are differences of sums, so a smaller one is only noise.
    """
    limits = jnp.finfo(exposure.dtype)
    return 1 / jnp.maximum(exposure, limits.eps * exposure.max(axis=0) + limits.tiny)
