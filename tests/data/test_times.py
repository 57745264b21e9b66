"""Row labels that are times go on into the future, in whatever form they are written."""

import numpy as np
import pandas as pd
import pytest

import nbmf_zoo as nz
from nbmf_zoo.data import following
from nbmf_zoo.models import TemporalNMF

# The last two of each series are what must follow the others.
DAYS = pd.date_range("2019-12-10", "2020-02-02")
MONTHS = pd.date_range("1968-03", "1970-02", freq="MS")
WEEKS = pd.date_range(end="2021-01-11", periods=20, freq="W-MON")
HOURS = pd.date_range(end="2020-02-01 01:00", periods=50, freq="h")
FORMS = [
    *((DAYS, f) for f in ("%m/%d/%y", "%d/%m/%y", "%d.%m.%Y", "%d-%b-%Y", "%d%b%Y", "%B %d, %Y")),
    *((DAYS, f) for f in ("%b-%d", "%m/%d", "%Y%m%d", "%y%m%d", "%Y%j")),
    *((MONTHS, f) for f in ("%b-%y", "%y-%b", "%Y/%m", "%m/%Y", "%m.%Y", "%YM%m", "%Y%m")),
    *((WEEKS, f) for f in ("%G-W%V", "W%V %G", "%G%V")),
    *((HOURS, f) for f in ("%m/%d/%y %I:%M %p", "%Y-%m-%dT%H:%M:%S", "%Y%m%d%H")),
    (pd.period_range("2019Q1", "2021Q2", freq="Q"), "Q%q %Y"),
]


def refuse_backward(labels):
    with pytest.raises(nz.DataError, match="must be time steps in order"):
        TemporalNMF().check(nz.as_matrix(np.ones((len(labels), 2)), rows=labels[::-1]))


@pytest.mark.parametrize(("times", "form"), FORMS, ids=[form for _, form in FORMS])
def test_dates_go_on_in_their_own_form_and_never_backward(times, form):
    texts = times.strftime(form)
    numbers = [texts.astype(int), texts.astype(float)] if texts[0].isdigit() else []
    for labels in (texts, pd.CategoricalIndex(texts), *numbers):
        assert following(labels[:-2], 2).tolist() == labels[-2:].tolist()
        refuse_backward(labels)


@pytest.mark.parametrize(
    "labels",
    [
        DAYS.strftime("%a %d %b %Y"),
        MONTHS.strftime("%b"),
        HOURS.strftime("%H:%M"),
        ["week 8", "week 9", "week 10"],
        ["H1 2020", "H2 2020", "H1 2021"],
        ["2009/10", "2010/11", "2011/12"],
        [(2020, 11), (2020, 12), (2021, 1)],
    ],
    ids=lambda labels: str(labels[0]),
)
def test_times_in_other_forms_must_still_run_forward(labels):
    assert following(pd.Index(labels, tupleize_cols=False), 1).tolist() == ["+1"]
    refuse_backward(labels)


@pytest.mark.parametrize(
    ("labels", "after"),
    [
        ([100_000, 100_001], 100_002),
        ([1_700_000_000, 1_700_003_600], 1_700_007_200),
        (["1-5", "6-10"], "+1"),
        (["t-3", "t-2", "t-1"], "+1"),
        (["900 BC", "800 BC", "700 BC"], "+1"),
    ],
)
def test_labels_that_only_resemble_dates_are_not_taken_for_them(labels, after):
    assert following(pd.Index(labels), 1).tolist() == [after]
