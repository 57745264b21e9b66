"""Real data sets by name.

Files are looked for in the folder named by `NBMF_ZOO_DATA`, and otherwise downloaded once from a
pinned commit. Either way their checksums are verified.
"""

from nbmf_zoo.datasets import _binary  # noqa: F401  (it registers its sets)
from nbmf_zoo.datasets._catalogue import describe, load, names, row_info

__all__ = ["describe", "load", "names", "row_info"]
