"""A write that fails loses nothing, and what is saved comes back whole and names no folder."""

import datetime
import os
import subprocess
import sys
import uuid
from decimal import Decimal

import dateutil.tz
import jax
import numpy as np
import pandas as pd
import psutil
import pytest
from pandas.tseries.holiday import USFederalHolidayCalendar

import nbmf_zoo as nz
from nbmf_zoo.data import _memory, origin_of
from nbmf_zoo.distributions import GroupedMultinomial, Groups, NegativeBinomial, Poisson

COUNTS = np.random.default_rng(0).poisson(3, (6, 4))

# It saves a fit over an older file, under ever larger limits on a file's size.
FAILING_SAVES = """
import os, resource, nbmf_zoo as nz
fit, size = nz.load("fit.nc"), os.path.getsize("fit.nc")
for limit in (0, 3000, size // 2, size - 2000):
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, -1))
    try:
        fit.save("fit.nc")
    except OSError as error:
        print(os.path.basename(error.filename), fit.scores.size)
"""


def dates(**more):
    return pd.date_range("2020-01-16", periods=6, name="day", **more)


INDEXES = {
    "holidays": dates(freq=pd.offsets.CDay(holidays=["2020-01-20", "2020-01-28"])),
    "calendar": dates(freq=pd.offsets.CDay(calendar=USFederalHolidayCalendar())),
    "week": dates(freq=pd.offsets.CDay(weekmask="Sun Mon Wed")),
    "hours": dates(freq=pd.offsets.CustomBusinessHour(start="10:00", end="12:00")),
    "offset": dates(freq=pd.DateOffset(months=1, days=1)),
    "zone": dates(tz="Europe/Paris"),
    "shift": dates(tz=dateutil.tz.tzoffset(None, 3600)),
    "dateutil's UTC": dates(tz=dateutil.tz.tzutc()),
    "named shift": dates(tz=datetime.timezone(datetime.timedelta(hours=2), "Ship")),
    "early": pd.date_range("1500-01-01", periods=6, unit="s"),
    "durations": pd.timedelta_range(0, periods=6, freq="90min"),
    "periods": pd.period_range("2020", periods=6, freq="Q-MAR"),
    "intervals": pd.interval_range(0, 6),
    "bins": pd.CategoricalIndex(pd.cut(np.arange(6), 6)),
    "pairs": pd.MultiIndex.from_product([["a", "b"], pd.period_range("2020", periods=3, freq="M")]),
    "nullable": pd.Index([1, 2, 3, 4, 5, None], dtype="Int64"),
    "mixed": pd.Index(
        [b"a", Decimal("0.1"), datetime.time(9), 1j, uuid.UUID(int=7), pd.Timedelta(days=1)]
    ),
}


def two_columns(total, chance):
    """A multinomial whose first column has this chance."""
    return GroupedMultinomial(np.array([total]), np.array([chance, 1 - chance]), Groups([0, 0]))


def fitted(X, model=None, method="ml"):
    return nz.fit(model or nz.models.GammaPoisson(1), X, method, max_iter=2, tol=0, progress=False)


@pytest.mark.skipif(sys.platform == "win32", reason="it limits the size of files")
def test_a_save_that_fails_raises_and_keeps_the_fit_and_the_older_file(tmp_path):
    fitted(COUNTS).save(tmp_path / "fit.nc")
    before = (tmp_path / "fit.nc").read_bytes()
    command = [sys.executable, "-c", FAILING_SAVES]
    printed = subprocess.check_output(command, cwd=tmp_path, text=True)
    assert printed.splitlines() == ["fit.nc 6"] * 4
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [before]


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="it makes a pipe")
def test_a_pipe_is_not_replaced_by_a_fit(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(OSError, match="pipe"):
        fitted(COUNTS).save(tmp_path / "pipe")
    assert (tmp_path / "pipe").is_fifo()


@pytest.mark.parametrize("name", INDEXES)
def test_labels_of_any_kind_come_back(name, tmp_path):
    fit = fitted(pd.DataFrame(COUNTS, INDEXES[name]))
    fit.save(tmp_path / "fit.nc")
    rows, loaded = fit.data.rows, nz.load(tmp_path / "fit.nc").data.rows
    assert list(map(str, loaded)) == list(map(str, rows))
    assert list(map(type, loaded)) == list(map(type, rows))
    assert (type(loaded), loaded.name) == (type(rows), rows.name)
    if step := getattr(rows, "freq", None):
        assert loaded[-1] + loaded.freq == rows[-1] + step


def test_a_series_on_custom_business_days_loads_and_forecasts(tmp_path):
    fit = fitted(pd.DataFrame(COUNTS, INDEXES["holidays"]), nz.models.TemporalNMF(1), "mm")
    fit.save(tmp_path / "fit.nc")
    assert nz.load(tmp_path / "fit.nc").forecast(3).equals(fit.forecast(3))
    # Earlier files do not hold the calendar.
    fit.data.rows.freq = None
    fit.save(tmp_path / "fit.nc")
    assert nz.load(tmp_path / "fit.nc").predict().equals(fit.predict())


@pytest.mark.parametrize("kind", [str, lambda path: path])
def test_the_code_in_a_report_names_a_vocabulary_without_its_folder(tmp_path, kind):
    (tmp_path / "words.txt").write_text("apple\nbread\n")
    (tmp_path / "texts.ldac").write_text("2 0:3 1:1\n1 1:2\n")
    origin = origin_of(nz.read(tmp_path / "texts.ldac", vocabulary=kind(tmp_path / "words.txt")))
    assert "vocabulary='words.txt'" in origin["code"]
    assert tmp_path.name not in str(origin)


@pytest.mark.parametrize("error", [OSError, RuntimeError])
def test_swap_that_cannot_be_measured_is_left_out(monkeypatch, error):
    def failing():
        raise error

    monkeypatch.setattr(psutil, "swap_memory", failing)
    assert 0 < _memory.free_bytes() <= psutil.virtual_memory().total


@pytest.mark.parametrize(
    ("made", "mean", "variance"),
    [
        (lambda: Poisson(3e9), 3e9, 3e9),
        (lambda: NegativeBinomial(100.0, np.log(3e7)), 3e9, 9e16),
        (lambda: two_columns(6e9, 0.6), 3.6e9, 1.44e9),
        (lambda: two_columns(6e9, 1e-8), 60, 60),
    ],
)
def test_counts_beyond_the_largest_integer_are_drawn_rightly(made, mean, variance):
    draws = np.asarray(jax.jit(lambda key: made().sample(key, (4000,)))(jax.random.key(0)), float)
    draws = draws.reshape(4000, -1)[:, 0]
    assert abs(draws.mean() - mean) < 5 * np.sqrt(variance / 4000)
    assert draws.var() == pytest.approx(variance, rel=5 * np.sqrt(2 / 4000))
