"""Real data sets by name.

Files are looked for in the folder named by `NBMF_ZOO_DATA`, and otherwise downloaded once from a
pinned commit. Either way their checksums are verified. `digits` comes with scikit-learn, and needs
no download.
"""

from nbmf_zoo.datasets import _binary, _counts, _signals, _temporal, _views  # noqa: F401  (they register their sets)
from nbmf_zoo.datasets._catalogue import column_info, describe, load, names, row_info

__all__ = ["column_info", "describe", "load", "names", "row_info"]
