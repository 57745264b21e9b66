"""The data sets of real values."""

import pandas as pd

from nbmf_zoo.data import as_matrix
from nbmf_zoo.datasets._catalogue import Loaded, dataset
from nbmf_zoo.datasets._files import locate, r_object


@dataset("eeg", "eegdata")
def _eeg(channel: str | None = None) -> Loaded:
    """EEG traces × 256 times, in microvolts: 99 trials × 64 channels (H. Begleiter).

    `channel="PZ"` keeps that channel's 99 traces. A trial that the file holds twice is kept once.
    """
    keys = ["subject", "trial", "channel"]
    table = r_object("signals/eegdata.rda").drop_duplicates([*keys, "time"])
    if channel is not None:
        if channel not in (channels := list(table["channel"].unique())):
            raise ValueError(
                f"There is no channel {channel!r}. Choose from: {', '.join(channels)}."
            )
        table = table[table["channel"] == channel]
    traces = table.pivot(index=["group", *keys], columns="time", values="voltage")
    facts = traces.index.to_frame(index=False).astype(str)
    facts.index = facts[keys].agg("/".join, axis=1)
    facts["group"] = facts["group"].map({"a": "alcoholic", "c": "control"})
    return Loaded(as_matrix(traces, rows=facts.index, columns=traces.columns.astype(int)), facts)


@dataset("air")
def _air() -> Loaded:
    """Hourly concentrations of 12 species in the air of St. Louis, with their `sd` (US EPA).

    The file's total mass is left out.
    """
    values, deviations = (
        pd.read_csv(locate(f"air/StLouis-{part}.csv"), index_col=0).drop(columns="Mass")
        for part in ("con", "unc")
    )
    return Loaded(as_matrix(values, sd=deviations))


@dataset("ionosphere")
def _ionosphere() -> Loaded:
    """351 radar returns × 34 values of their autocorrelation (Sigillito et al. 1989)."""
    table = r_object("signals/ionosphere.rda").reset_index(drop=True)
    classes = table.pop("V35").astype(str).map({"g": "good", "b": "bad"})
    return Loaded(as_matrix(table.rename(columns=str)), {"class": classes.to_numpy()})
