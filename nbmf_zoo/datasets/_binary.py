"""The binary data sets. Those of Lumbreras et al. keep the orientation in which they are stored."""

from numbers import Integral

import numpy as np
import pandas as pd

from nbmf_zoo.core.fields import require_number
from nbmf_zoo.data import as_matrix
from nbmf_zoo.datasets._catalogue import Loaded, dataset
from nbmf_zoo.datasets._files import locate, r_object


@dataset("digits")
def _digits(binary: bool = True, classes: int = 10, images: int | None = None) -> Loaded:
    """1,797 handwritten digits × 64 pixels (Alpaydin and Kaynak 1998), from scikit-learn.

    A pixel is 1 where at least half of it is inked. `binary=False` gives the counts from 0 to 16.
    Only the digits below `classes` are kept, and of those only the first `images`.
    """
    from sklearn.datasets import load_digits  # Slow to import.

    require_number("classes", classes, Integral, 1)
    if images is not None:
        require_number("images", images, Integral, 1)
    digits = load_digits()
    kept = np.flatnonzero(digits.target < classes)[:images]
    values = digits.data[kept] >= 8 if binary else digits.data[kept]
    return Loaded(as_matrix(values, columns=digits.feature_names), {"digit": digits.target[kept]})


@dataset("animals")
def _animals() -> Loaded:
    """50 animals × 85 attributes (Kemp et al. 2006)."""
    return Loaded(as_matrix(r_object("binary/animals.rda")))


@dataset("parliament", "catalanparliament")
def _parliament() -> Loaded:
    """Who follows whom among 130 members of the Catalan parliament in 2018 (Lumbreras et al.)."""
    matrix = as_matrix(r_object("binary/catalanparliament.rda"))
    members = pd.read_csv(locate("binary/catalanparliament_labels.csv"), sep=";", index_col="MP")
    return Loaded(matrix, {"party": members["party"].reindex(matrix.rows).to_numpy()})


@dataset("paleo")
def _paleo() -> Loaded:
    """253 fossil mammal genera × 902 sites, 3% ones (the NOW database)."""
    return Loaded(as_matrix(r_object("binary/paleo.rda")))


@dataset("lastfm")
def _lastfm() -> Loaded:
    """1,226 listeners × 285 artists, 4% ones (Celma 2010)."""
    return Loaded(as_matrix(r_object("binary/lastfm.rda")))


@dataset("unvotes")
def _unvotes() -> Loaded:
    """200 countries × 5,429 roll calls of the UN General Assembly, 32% missing (Voeten 2013)."""
    return Loaded(as_matrix(r_object("binary/unvotes.rda")))


@dataset("unvotes_coldwar", "unvotes100coldwar_absna")
def _unvotes_coldwar() -> Loaded:
    """100 countries × 3,638 Cold War UN roll calls; abstentions are missing (Voeten 2013)."""
    return Loaded(as_matrix(r_object("binary/unvotes100coldwar_absna.rda")))


@dataset("mnistbinary")
def _mnistbinary() -> Loaded:
    """60,000 binarised handwritten digits × 784 pixels (LeCun et al.)."""
    return Loaded(as_matrix(r_object("binary/mnistbinary.rda").T.astype(np.float32)))
