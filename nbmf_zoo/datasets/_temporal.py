"""The data sets whose rows are time steps."""

import numpy as np
import pandas as pd
from scipy.io import loadmat

from nbmf_zoo.data import as_matrix
from nbmf_zoo.datasets._catalogue import Loaded, dataset
from nbmf_zoo.datasets._files import locate


@dataset("nips")
def _nips() -> Loaded:
    """29 years from 1987 × 11,463 words of the NIPS papers, unnamed.

    From Perrone et al., as prepared by Filstroff et al.
    """
    return Loaded(as_matrix(np.load(locate("temporal/data_NIPS.npy")).T, rows=range(1987, 2016)))


@dataset("lastfm_monthly")
def _lastfm_monthly() -> Loaded:
    """53 months × 7,017 artists on last.fm, unnamed (Celma, prepared by Filstroff et al.)."""
    return Loaded(as_matrix(np.load(locate("temporal/data_lastfm.npy")).T))


@dataset("icews")
def _icews() -> Loaded:
    """365 spans of three days from 2001 × the events between 1,000 pairs of countries (ICEWS).

    This is not the daily matrix of Filstroff et al.
    """
    found = loadmat(locate("temporal/icews200123.mat"), squeeze_me=True)
    dates = pd.to_datetime(found["dates_T"]).round("D")
    return Loaded(as_matrix(found["Y_TV"], rows=dates, columns=map(str, found["labels_V"])))
