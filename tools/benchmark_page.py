"""Writes the tables and the picture of docs/benchmarks.md from inference/benchmarks.csv.

The page's prose is written by hand. Each table stands between `<!-- NAME -->` and `<!-- end -->`.
"""

import re
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

ROOT = Path(__file__).parents[1]
PAGE = ROOT / "docs" / "benchmarks.md"

# A contest goes into the first table whose pattern is found in its "family | work | against".
TABLES = {
    "starting": r"Python with|nbmf-zoo fit",
    "options": r"\| (ours|one of ours|$)|JAX backend",
    "composed": r"NUTS alone",
    "nuts": r"NUTS",
    "topics": r"^discrete-components",
    "binary": r"^binary-nmf|SVI",
    "draws": r"polyagamma",
    "real": r"^semi-nmf|mofapy2",
    "time": r"^temporal-nmf",
}
_PEERS = ["topics", "binary", "real", "time"]


def contests() -> pd.DataFrame:
    """Return the recorded contests, with the name of each one's table."""
    rows = pd.read_csv(ROOT / "inference" / "benchmarks.csv", dtype=str, keep_default_na=False)
    names = rows["family"] + " | " + rows["work"] + " | " + rows["against"]
    tables = [next(t for t, pattern in TABLES.items() if re.search(pattern, n)) for n in names]
    return rows.assign(table=tables)


def page() -> str:
    """Return the page's text, with its tables up to date."""
    rows = contests()
    parts = {name: _table(own) for name, own in rows.groupby("table")}
    parts["machine"] = "\n\n".join(f"Measured on {name}." for name in rows["machine"].unique())
    return re.sub(
        r"<!-- (\w+) -->\n.*?<!-- end -->",
        lambda found: f"<!-- {found[1]} -->\n\n{parts[found[1]]}\n\n<!-- end -->",
        PAGE.read_text("utf-8"),
        flags=re.S,
    )


def _table(rows: pd.DataFrame) -> str:
    def timing(ratio: str, ours: str, theirs: str) -> list[str]:
        return [
            f"**{row[ratio]}** ({row[ours]} s, {row[theirs]} s)" if row[ratio] else f"{row[ours]} s"
            for _, row in rows.iterrows()
        ]

    columns = {
        "Work": rows["work"],
        "Against": rows["against"],
        "Once compiled": timing("compiled_ratio", "our_call", "their_call"),
        "Whole process": timing("process_ratio", "our_process", "their_process"),
        "Results: ours; theirs": (rows["our_result"] + "; " + rows["their_result"]).str.strip("; "),
    }
    if rows["table"].iloc[0] == "starting":
        columns["Time"] = columns.pop("Once compiled")
        del columns["Whole process"]
    if rows["table"].iloc[0] in ("nuts", "composed", "draws"):
        del columns["Against"]
    shown = {title: list(cells) for title, cells in columns.items() if any(cells)}
    lines = [shown, ["---"] * len(shown), *zip(*shown.values(), strict=True)]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)


def picture() -> Figure:
    """Draw each contest against a specialised tool or against NUTS as two dots on one line."""
    rows = contests()
    panels = {
        "Against specialised tools": pd.concat([rows[rows["table"] == name] for name in _PEERS]),
        "Against NUTS, in effective draws": rows[rows["table"] == "nuts"],
    }
    heights = [len(own) for own in panels.values()]
    figure = Figure(figsize=(9, 1.6 + 0.21 * sum(heights)), layout="constrained")
    grid = figure.subplots(2, sharex=True, height_ratios=heights)
    for axes, (title, own) in zip(grid, panels.items(), strict=True):
        compiled, process = (own[f"{kind}_ratio"].astype(float) for kind in ("compiled", "process"))
        places = range(len(own))
        axes.axvspan(0.01, 1, color="#f6e3dc", linewidth=0)
        axes.hlines(places, compiled, process, color="#c3cad1")
        axes.plot(compiled, places, "o", color="#1f5f99", label="once compiled")
        axes.plot(process, places, "D", color="#d97b00", markersize=4.5, label="whole process")
        labels = own["work"].str.replace(r", simulated|, on 200 (posts )?×.*", "", regex=True)
        labels += (" vs " + own["against"]).where(own["against"] != "NUTS", "")
        axes.set_yticks(places, labels.str.replace("`", ""), size=8)
        axes.set(xscale="log", xlim=(0.1, 100), ylim=(len(own) - 0.4, -0.6))
        axes.set_xticks([0.1, 0.3, 1, 3, 10, 30, 100], ["0.1", "0.3", "1", "3", "10", "30", "100"])
        axes.tick_params(labelbottom=True)
        axes.set_title(title, size=10)
        axes.grid(axis="x", alpha=0.3)
    axes.set_xlabel("times as fast (we lose in the shade)")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper right", ncols=2)
    return figure


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
    picture().savefig(PAGE.with_suffix(".png"), dpi=100)
