"""Refusing a fit that would not have the memory that it needs."""

from typing import Any

from nbmf_zoo.core.devices import free_on_device, platform
from nbmf_zoo.core.threads import jobs_at_once
from nbmf_zoo.data import Stream, power_sum, require_memory
from nbmf_zoo.encoded.encoding import BinaryEncoding
from nbmf_zoo.encoded.packed import Packed
from nbmf_zoo.fitting.settings import Work
from nbmf_zoo.inference import Kernel, Searching, methods
from nbmf_zoo.inference.base.stochastic import STREAMING, Stochastic
from nbmf_zoo.models import Model

# Aligning draws and pooling short runs each hold a few tables of all pairs of components.
_BYTES_PER_PAIR = 16
# Packed cells are held twice while they go to the device.
_BYTES_PER_BIT = 2 / 8


def require_room(
    kind: type[Kernel],
    model: Model,
    X: Any,
    work: Work | None = None,
    stored: float = 0,
    devices: int = 1,
) -> None:
    """Raise a `DataError` unless memory can hold the kernel's work and `stored` bytes of draws.

    Without the `work`, this checks only what any run of the model would need. The work is shared
    by this many `devices`.
    """
    in_blocks = isinstance(X, Stream) or issubclass(kind, Stochastic)
    cells, lines = (0.0, 0.0) if in_blocks else model.encoding.footprint(X)
    each, held, pooled, runs = kind.facts.working_bytes(cells, lines, model.rank), "", 1, 1
    is_packed = not in_blocks and isinstance(model.encoding, BinaryEncoding) and Packed.suits(X)
    if is_packed and kind.facts.reads_bits:
        each, stored = (
            kind.facts.working_bytes(0, lines, model.rank),
            stored + cells * _BYTES_PER_BIT,
        )
    if work is not None:
        runs = min(work.settings.get("chains", work.settings.get("searches", 1)), jobs_at_once())
        pooled = work.trials if issubclass(kind, Searching) else 1
        if kind.facts.bytes_per_token and not in_blocks:
            tokens = power_sum(X, 1)
            each, held = each + kind.facts.bytes_per_token * tokens, f" with {tokens:,.0f} tokens"
    advice = [
        "Try a lower rank or memory_budget, or fewer rows or columns.",
        "The method 'gibbs' holds no tokens." * bool(held),
        "For a sparse matrix, BernoulliPoisson and GammaPoisson hold only the cells that are not "
        "zero." * bool(cells > lines * model.rank),
        "The methods 'vb' and 'ml' hold it as bits." * (is_packed and not kind.facts.reads_bits),
        f"{STREAMING!r} holds a block at a time." * (STREAMING in methods(model)),
    ]
    what = f"{model.traits.title} at rank {model.rank}, holding {cells:,.0f} cells{held},"
    way_out = " ".join(filter(None, advice))
    on_host = runs * _BYTES_PER_PAIR * float(pooled * model.rank) ** 2 + stored
    if platform() != "cpu":
        way_out += " Or split the rows over devices with mesh='rows', or fit on the CPU."
        require_memory(
            runs * each / devices, f"On the {platform()}, {what}", way_out, free_on_device
        )
    require_memory(on_host + runs * each * (platform() == "cpu"), what, way_out)
