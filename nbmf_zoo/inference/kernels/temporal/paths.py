"""Sampling each component's path of scores, given its tokens.

Paths are held as logarithms, since a chain's values can collapse towards zero. The steps after the
last observed one have no data. They are integrated out, and drawn from the chain when wanted.
"""

from abc import ABC, abstractmethod
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.nn import log_sigmoid
from jax.scipy.special import gammaln
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from nbmf_zoo.core.sites import Sites
from nbmf_zoo.distributions import (
    BGAR,
    HierRateChain,
    HierShapeChain,
    Independent,
    inside_unit_interval,
    log_beta,
    sample_bessel,
    sample_log_gamma,
)
from nbmf_zoo.distributions.chains.base import Chain
from nbmf_zoo.inference.kernels.temporal.passes import ByStep

ChainType = TypeVar("ChainType", bound=Chain)
# What a step's Gamma conditional gains in its shape and in its rate.
Link = tuple[ArrayLike, ArrayLike]


class Path(NamedTuple):
    """The scores of all components, at every step or at a single one.

    Attributes:
        logs: The scores' logarithms.
        overlap: For BGAR, the auxiliary variable that leads into each step. See `BgarSampler`.
    """

    logs: Float[Array, "*rows rank"]
    overlap: Float[Array, "*rows rank"] | None = None

    def where(self, keep: Bool[Array, "..."], other: "Path") -> "Path":
        """Return this path where `keep` is true, and `other` elsewhere."""
        return jax.tree.map(lambda own, theirs: jnp.where(keep, own, theirs), self, other)


class Evidence(NamedTuple):
    """What the data say of the scores: a score h has the likelihood `h^tokens exp(−exposure h)`."""

    tokens: Float[Array, "rows rank"]
    exposure: Float[Array, "rows rank"]

    def gain(self, old: ByStep, new: ByStep) -> ByStep:
        """Return the change in each score's log likelihood as its log goes from `old` to `new`."""
        of_tokens = jnp.where(self.tokens > 0, self.tokens * (new - old), 0)
        return of_tokens - jnp.where(
            self.exposure > 0, self.exposure * (jnp.exp(new) - jnp.exp(old)), 0
        )


class PathSampler(Generic[ChainType]):
    """Metropolis moves on the paths, which need only the chain's density and its forward draw.

    Attributes:
        rounds: How many times a sweep makes each of the four kinds of `lift`.
        chain: The chain, with a value for every hyperparameter.
        live: Whether each step comes no later than the last observed one.
        steps: The number of each step, as a column.
    """

    rounds = 3

    def __init__(self, chain: ChainType, live: Bool[Array, "rows 1"]) -> None:
        self.chain, self.live, self.steps = chain, live, jnp.arange(len(live))[:, None]

    def enter(self, sites: Sites) -> Path:
        """Return the path that these sites describe."""
        return Path(jnp.log(jnp.maximum(sites["scores"], jnp.finfo(sites["scores"].dtype).tiny)))

    def other_sites(self, key: PRNGKeyArray, path: Path) -> Sites:
        """Return the model's sites that the path holds beside the scores."""
        return {}

    def log_next(self, previous: ByStep, path: Path) -> ByStep:
        """Return the log density of each step of `path`, given the log score of the step before."""
        return self.chain._log_next(previous, path.logs)

    def draw_next(self, key: PRNGKeyArray, previous: Float[Array, "*rows rank"]) -> Path:
        """Draw from the chain the step that follows each of the log scores `previous`."""
        return Path(self.chain._draw_next(key, previous)[0])

    def log_terms(self, path: Path) -> Float[Array, "rows rank"]:
        """Return each live step's term in the log density of the path, and 0 for the others."""
        later = self.log_next(jnp.roll(path.logs, 1, axis=0), path)
        return jnp.where(self.live, later.at[0].set(self.chain._log_first(path.logs[0])), 0)

    def slopes(self, path: Path) -> ByStep:
        """Return the gradient of the path's log density in its logarithms. It may be rough."""
        return jax.grad(lambda logs: self.log_terms(path._replace(logs=logs)).sum())(path.logs)

    def taken_over(self, path: Path, chain: ChainType) -> tuple[Path, Array | float]:
        """Return a path of another `chain` with its auxiliary variables moved to suit this one.

        The second result is each component's log Jacobian.
        """
        return path, 0.0

    def tightness(self, path: Path) -> ByStep | float:
        """Return the most precision that the auxiliary variables add to each step's logarithm."""
        return 0.0

    def loosened(self, key: PRNGKeyArray, path: Path) -> Path:
        """Return the path after a Metropolis step on each of its auxiliary variables, if any."""
        return path

    def sweep(self, key: PRNGKeyArray, path: Path, data: Evidence) -> Path:
        """Return the path after every kind of move: `lift`, `renew`, and then `regrow`."""
        keys = jax.random.split(key, 3)
        longest = len(self.live).bit_length() + 1

        def one(i: Int[Array, ""], path: Path) -> Path:
            """Lift in turn the even steps, the odd steps, tents and plateaus."""
            move_key, span_key, offset_key = jax.random.split(jax.random.fold_in(keys[0], i), 3)
            span = jnp.where(i % 4 < 2, 2, 2 ** jax.random.randint(span_key, (), 2, longest + 2))
            offset = jnp.where(i % 4 < 2, i, jax.random.randint(offset_key, (), 0, span))
            return self.lift(move_key, path, data, span, offset, i % 4 == 3)

        path = lax.fori_loop(0, 4 * self.rounds, one, path)
        path = lax.fori_loop(
            0, 2, lambda i, p: self.renew(jax.random.fold_in(keys[1], i), p, data, i), path
        )
        return self.regrow(keys[2], path, data)

    def lift(
        self,
        key: PRNGKeyArray,
        path: Path,
        data: Evidence,
        span: Int[Array, ""],
        offset: Int[Array, ""],
        flat: Bool[Array, ""],
    ) -> Path:
        """Hold every `span`-th step, and propose to raise or lower each stretch between two.

        `offset` shifts the held steps. A stretch moves as a plateau if `flat`, and otherwise as a
        tent. Single steps alone would creep wherever the chain is smoother than the data is
        precise.
        """
        place, size = self.steps + offset % span, len(self.steps) + 1
        stretch, along = (place // span)[:, 0], place % span / span
        height = self.live * jnp.where(flat, along > 0, 1 - jnp.abs(2 * along - 1))
        uniforms = jax.random.uniform(key, (3, size, path.logs.shape[1]))
        information = jax.ops.segment_sum(height**2 * data.tokens, stretch, size) + 1
        t = 10 ** (1 - 2 * uniforms[0]) * (2 * uniforms[1] - 1) * lax.rsqrt(information)
        moved = path._replace(logs=path.logs + height * t[stretch])
        # The transition into a step that stays is counted with the stretch before it.
        of_chain = jax.ops.segment_sum(
            self.log_terms(moved) - self.log_terms(path),
            jnp.maximum(place[:, 0] - 1, 0) // span,
            size,
        )
        gain = of_chain + jax.ops.segment_sum(data.gain(path.logs, moved.logs), stretch, size)
        return moved.where((gain > jnp.log1p(-uniforms[2]))[stretch], path)

    def renew(self, key: PRNGKeyArray, path: Path, data: Evidence, parity: Int[Array, ""]) -> Path:
        """Propose every other step from the chain, a move that reaches values of any size."""
        key, accept_key = jax.random.split(key)
        moving = self.live & (self.steps % 2 == parity) & (self.steps > 0)
        moved = self.draw_next(key, jnp.roll(path.logs, 1, axis=0)).where(moving, path)
        of_next = (self.log_terms(moved) - self.log_terms(path)).at[0].set(0)
        gain = data.gain(path.logs, moved.logs) + jnp.roll(of_next, -1, axis=0)
        return moved.where(gain > -jax.random.exponential(accept_key, gain.shape), path)

    def regrow(self, key: PRNGKeyArray, path: Path, data: Evidence) -> Path:
        """Propose the path afresh from some step after its last token.

        A path that has collapsed towards zero can be left, or reached, in no other way.
        """
        keys, end = jax.random.split(key, 3), self.live.sum()
        empty_from = jnp.where(data.tokens > 0, self.steps, 0).max(axis=0) + 1
        cut = jax.random.randint(
            keys[0], empty_from.shape, empty_from, jnp.maximum(end, empty_from + 1)
        )
        moved = self.continued(keys[1], path, cut, end)
        gain = data.gain(path.logs, moved.logs).sum(axis=0)
        return moved.where(gain > -jax.random.exponential(keys[2], gain.shape), path)

    def continued(
        self, key: PRNGKeyArray, path: Path, cut: Int[Array, "..."], end: Int[Array, ""] | int
    ) -> Path:
        """Return the path with the steps from `cut` up to `end` drawn from the chain.

        `cut` is one step for all components, or one for each.
        """

        def one(n: Int[Array, ""], path: Path) -> Path:
            drawn = self.draw_next(jax.random.fold_in(key, n), path.logs[n - 1])
            return jax.tree.map(
                lambda old, new: old.at[n].set(jnp.where(n >= cut, new, old[n])), path, drawn
            )

        return lax.fori_loop(cut.min(), end, one, path)


class ConjugateSampler(PathSampler[ChainType], ABC):
    """For chains whose scores are independent Gamma variables, given some auxiliary variables.

    A sweep draws the auxiliary variables and then all the scores. If the steps depend on each
    other, one round of the Metropolis moves follows.
    """

    rounds = 1

    @abstractmethod
    def links(self, key: PRNGKeyArray, previous: ByStep, logs: ByStep) -> tuple[Link, Link]:
        """Draw the auxiliary variable between each pair of log scores, `previous` and `logs`.

        Returns what it adds to the shape and the rate of the step after it, and what it adds to
        those of the step before.
        """

    def sweep(self, key: PRNGKeyArray, path: Path, data: Evidence) -> Path:
        keys, linked = jax.random.split(key, 3), self.live & (self.steps > 0)
        logs = jnp.where(self.live, path.logs, 0)
        into, out_of = self.links(keys[0], jnp.roll(logs, 1, axis=0), logs)
        shape, rate = (
            seen
            + jnp.where(linked, later, first)
            + jnp.roll(linked * (earlier + 0 * logs), -1, axis=0)
            for seen, later, first, earlier in zip(
                data, into, self.chain._first(), out_of, strict=True
            )
        )
        path = Path(sample_log_gamma(keys[1], shape) - jnp.log(rate))
        return super().sweep(keys[2], path, data) if self.chain._remembers else path


class IndependentSampler(ConjugateSampler[Independent]):
    """Without a chain there is no auxiliary variable, and every step has the same Gamma prior."""

    def links(self, key: PRNGKeyArray, previous: ByStep, logs: ByStep) -> tuple[Link, Link]:
        return (self.chain.alpha, self.chain.beta), (0, 0)


class HierRateSampler(ConjugateSampler[HierRateChain]):
    """The hierarchical rate chain, whose z is Gamma given the steps on either side of it."""

    def links(self, key: PRNGKeyArray, previous: ByStep, logs: ByStep) -> tuple[Link, Link]:
        chain = self.chain
        rate = jnp.logaddexp(previous + jnp.log(chain.beta_z), logs + jnp.log(chain.beta_h))
        z = jnp.exp(sample_log_gamma(key, chain.alpha_z + chain.alpha_h, logs.shape) - rate)
        return (chain.alpha_h, chain.beta_h * z), (chain.alpha_z, chain.beta_z * z)


class HierShapeSampler(ConjugateSampler[HierShapeChain]):
    """The hierarchical shape chain, whose count z is Bessel given the steps on either side."""

    def links(self, key: PRNGKeyArray, previous: ByStep, logs: ByStep) -> tuple[Link, Link]:
        alpha, beta = self.chain.alpha, self.chain.beta
        z = sample_bessel(key, previous + logs + 2 * jnp.log(beta), alpha)
        return (alpha + z, beta), (z, beta)

    def slopes(self, path: Path) -> ByStep:
        """Return the gradient with Amos's bound for each mean of z, whose sum would be slow."""
        alpha, (shape, rate) = self.chain.alpha, self.chain._first()
        scaled, linked = self.chain.beta * jnp.exp(path.logs), self.live & (self.steps > 0)
        earlier = jnp.roll(scaled, 1, axis=0)
        both = 4 * earlier * scaled
        z = both / 2 / (alpha - 0.5 + jnp.sqrt((alpha + 0.5) ** 2 + both))
        into = jnp.where(linked, alpha + z - scaled, shape - rate * jnp.exp(path.logs))
        return into + jnp.roll(jnp.where(linked, z - earlier, 0), -1, axis=0)


class BgarSampler(PathSampler[BGAR]):
    """The Metropolis moves for BGAR, with further ones on the part that is carried over.

    A step drops a part of the last score, and adds a new part. In place of the paper's b, a path
    holds the `overlap`: the log odds against the product of those two parts, each as a share of its
    own score. Unlike b, any overlap is valid for any scores, so the scores can move while it stays,
    and their density is then smooth.
    """

    def enter(self, sites: Sites) -> Path:
        logs = super().enter(sites).logs
        if "carried" not in sites:
            return Path(logs, jnp.zeros_like(logs))
        of_next = inside_unit_interval(sites["carried"] * jnp.exp(jnp.roll(logs, 1, axis=0) - logs))
        product = jnp.log1p(-inside_unit_interval(sites["carried"])) + jnp.log1p(-of_next)
        return Path(logs, jnp.log(-jnp.expm1(product)) - product)

    def other_sites(self, key: PRNGKeyArray, path: Path) -> Sites:
        logs = _parts(jnp.roll(path.logs, 1, axis=0), path)[0]
        first = self.chain._draw_parts(key, logs[0])[0]
        return {"carried": inside_unit_interval(jnp.exp(logs.at[0].set(first)))}

    def log_next(self, previous: ByStep, path: Path) -> ByStep:
        """Return the joint log density of each step's log score and overlap, with the Jacobian."""
        assert path.overlap is not None
        (kept, new), beta = self.chain._shapes, self.chain.beta
        (carried, both), against = _parts(previous, path), log_sigmoid(path.overlap)
        added = (jnp.exp(both) + jnp.exp(path.logs) - jnp.exp(previous)) / 2
        of_parts = new * (against - path.overlap + path.logs + jnp.log(beta)) - beta * added
        constant = log_beta(kept, new) + gammaln(new)
        return (kept - 1) * carried + of_parts + against + path.logs - both - constant

    def draw_next(self, key: PRNGKeyArray, previous: Float[Array, "*rows rank"]) -> Path:
        carried, dropped, added = self.chain._draw_parts(key, previous)
        logs = jnp.logaddexp(carried + previous, added)
        rest = carried + jnp.logaddexp(logs, dropped + previous)
        return Path(logs, rest - dropped - added)

    def taken_over(self, path: Path, chain: BGAR) -> tuple[Path, Array]:
        def usual(chain: BGAR) -> tuple[ByStep, Array]:
            """Return about the mean and the deviation of each overlap, given the scores."""
            new, rest = chain._shapes[1], 1 - (chain._shapes[1] / chain.alpha) ** 2
            of_part = jnp.log((new + 0.5) / chain.beta) - 1 / new
            variance = 1 / new**2 + 1 / (new + 0.5) - 1 / chain.alpha**2 - 1 / (chain.alpha + 0.5)
            centre = path.logs + jnp.roll(path.logs, 1, axis=0) - 2 * of_part + jnp.log(rest)
            return centre, jnp.sqrt(variance) / rest

        assert path.overlap is not None
        (old, before), (new, after) = usual(chain), usual(self.chain)
        linked = self.live & (self.steps > 0)
        overlap = jnp.where(linked, new + (path.overlap - old) * after / before, path.overlap)
        return path._replace(overlap=overlap), linked.sum() * jnp.log(after / before)

    def tightness(self, path: Path) -> ByStep:
        assert path.overlap is not None
        root = jnp.exp(jnp.minimum(path.overlap / 2, 50)) / 2
        links = jnp.where(self.live & (self.steps > 0), root * (root + self.chain.alpha), 0)
        return links + jnp.roll(links, -1, axis=0)

    def loosened(self, key: PRNGKeyArray, path: Path) -> Path:
        assert path.overlap is not None
        uniforms = jax.random.uniform(key, (3, *path.logs.shape))
        reach = 1 + 1 / jnp.minimum(*self.chain._shapes).clip(1e-3)
        step = reach * 10 ** (0.7 - uniforms[0]) * (2 * uniforms[1] - 1)
        moved = path._replace(overlap=path.overlap + step * self.live * (self.steps > 0))
        gain = self.log_terms(moved) - self.log_terms(path)
        return moved.where(gain > jnp.log1p(-uniforms[2]), path)


def _parts(previous: ByStep, path: Path) -> tuple[ByStep, ByStep]:
    """Return the logarithms of BGAR's b, and of the sum of the dropped and the added part."""
    assert path.overlap is not None
    top = lax.stop_gradient(jnp.maximum(previous, path.logs))
    old, new = jnp.exp(previous - top), jnp.exp(path.logs - top)
    square = (new - old) ** 2 + 4 * old * new * jax.nn.sigmoid(-path.overlap)
    # Two steps that are equal by rounding would otherwise give the overlap an improper density.
    both = jnp.sqrt(square + jnp.finfo(square.dtype).eps ** 2)
    carried = path.logs - top + log_sigmoid(path.overlap) - jnp.log((old + new + both) / 2)
    return carried, top + jnp.log(both)


# The sampler of each class of chain. Any other chain gets the Metropolis moves alone.
SAMPLERS: dict[type, type[PathSampler]] = {
    Independent: IndependentSampler,
    HierRateChain: HierRateSampler,
    HierShapeChain: HierShapeSampler,
    BGAR: BgarSampler,
    object: PathSampler,
}
