"""Cells that are compared with their neighbours in time."""

import pickle
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import polars as pl
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_equal
from scipy.signal import lfilter

import crm_xp
from crm_xp import CRMError, InputError, conditional_regression, find_cells
from crm_xp._methods.time_order import series

SENSORS = list("abcd")


def sensors(rng, n=1500):
    """The columns share a slow change, and have a spread of about 1."""
    slow = lfilter([0.14], [1, -0.99], rng.normal(size=(n, 5)), axis=0)
    return 10 + slow[:, :1] + 0.2 * slow[:, 1:] + rng.normal(0, 0.01, (n, 4))


def faulty(X):
    X = X.copy()
    X[150, 0] += 2
    X[300:360, 1] = X[299, 1]
    X[500:570, 2] -= 3
    X[900:1060, 3] += np.linspace(0, 4, 160)
    return X


def framed(X, zone="America/Lima"):
    when = pd.date_range("2023-05-01", periods=len(X), freq="5min", tz=zone)
    return pd.DataFrame(X, columns=SENSORS).assign(when=when)


def test_each_fault_is_one_event_and_is_repaired(any_xp, rng):
    true = sensors(rng)
    cells = find_cells(any_xp(faulty(true)), time=np.arange(1500))
    events = cells.events()
    expected = [(0, "spike"), (1, "stuck"), (2, "offset"), (3, "drift")]
    assert events[["column", "cause"]].tolist() == expected
    assert events[["start", "end"]].tolist()[:3] == [(150, 150), (300, 359), (500, 569)]
    # A jump's own noise has a standard deviation of 0.035.
    assert_allclose(events["size"][[0, 2, 3]], [2, -3, 4], atol=0.15)
    assert np.abs(any_xp.back(cells.imputed) - true)[:800].max() < 0.6


def test_a_shared_step_and_a_resting_value_stay(rng):
    X = sensors(rng)
    X[400:600] += 3
    lamp = np.maximum(0, np.sin(np.arange(1500) / 20)) * rng.normal(80, 1, 1500)
    assert not find_cells(np.c_[X, lamp], time=np.arange(1500)).cell_outliers.any()


def test_a_gap_follows_the_other_columns(rng):
    true = sensors(rng)
    gap = np.arange(1500) % 100 >= 80
    X = np.where(gap[:, None] & (np.arange(4) == 0), np.nan, true)
    ours = find_cells(X, time=np.arange(1500)).imputed[gap, 0] - true[gap, 0]
    line = pd.Series(X[:, 0]).interpolate().to_numpy()[gap] - true[gap, 0]
    # A fifth of a change is the column's own.
    assert np.abs(ours).mean() < 0.4 * np.abs(line).mean()


@pytest.mark.parametrize("library", [pd.DataFrame, pl.from_pandas])
def test_shuffled_rows_keep_their_order_and_their_zone(library, rng):
    table = framed(faulty(sensors(rng)))
    order = rng.permutation(1500)
    cells = find_cells(library(table.iloc[order]), time="when")
    flags = find_cells(table, time="when").cell_outliers[SENSORS].to_numpy()
    assert_equal(cells.cell_outliers[SENSORS].to_numpy(), flags[order])
    assert cells.events()["start"][0] == table["when"][150]
    assert any(text.startswith("b repeats") for text in cells.explain()["because"])


def test_no_jump_or_run_crosses_from_one_station_to_the_next(rng):
    X, station = sensors(rng), np.arange(1500) // 500
    X[500:1000, 0] += 4
    assert len(find_cells(X, time=np.arange(1500)).events()) == 1
    assert not len(find_cells(X, time=np.arange(1500) % 500, units=station).events())


@pytest.mark.parametrize(
    ("time", "message"),
    [
        (np.r_[0:99, 7], "positions 7 and 99 have the same time"),
        (np.r_[0:99, np.nan], "missing in row 99"),
        (np.arange(100).astype(str), "dates or numbers"),
        (np.arange(99), "99"),
    ],
)
def test_bad_times_are_named(time, message, rng):
    with pytest.raises(InputError, match=message):
        find_cells(sensors(rng, 100), time=time)


def test_live_rows_get_the_same_answers_in_any_pieces(xp, rng):
    true = sensors(rng, 2400)
    cells = find_cells(xp(true[:1500]), time=np.arange(1500))
    live, answers = faulty(true[900:])[:900], []
    for size in (900, 130):
        monitor, parts = cells.monitor(), []
        for start in range(0, 900, size):
            rows = np.arange(900)[start : start + size]
            parts.append([xp.back(own) for own in monitor.update(xp(live[rows]), time=rows)])
            monitor = pickle.loads(pickle.dumps(monitor))
        answers.append([np.concatenate(own) for own in zip(*parts, strict=True)])
    (imputed, flags), (pieces, their_flags) = answers
    assert_equal(flags, their_flags)
    assert_allclose(imputed, pieces)
    assert flags[150, 0] & flags[306:360, 1].all() & flags[500:570, 2].all()
    assert not flags[live == true[900:1800]].any()
    assert "512 rows remembered" in repr(monitor)
    with pytest.raises(InputError, match="no later than"):
        monitor.update(xp(live[:1]), time=[899])


def test_a_regression_predicts_through_a_stuck_input(rng):
    table = framed(sensors(rng, 2000))
    y = 2 * table["a"] - table["b"] + rng.normal(0, 0.05, 2000)
    fit = conditional_regression(table[:1500].assign(y=y), "y ~ a + b + c", time="when")
    new = table[1500:].copy()
    new.loc[1600:1799, "a"] = 12.0
    ours, raw = (np.abs(fit.predict(new, clean=on) - y[1500:])[100:300] for on in (True, False))
    assert ours.mean() < raw.mean() / 3


def test_standard_errors_allow_for_slow_noise(rng):
    """With a correlation of 0.9 the mean's error is sqrt(19) times that of independent rows."""
    X = rng.normal(size=(3000, 2))
    y = X[:, 0] + lfilter([1], [1, -0.9], rng.normal(size=3000))
    plain, timed = (conditional_regression(X, y, time=own) for own in (None, np.arange(3000)))
    widths = [np.ptp(fit.conf_int()[0]) for fit in (plain, timed)]
    # From 14 blocks the ratio, which is 4.8 with their t, has a standard error of 0.9.
    assert 2.1 < widths[1] / widths[0] < 7.5


def test_the_plot_shades_each_event(rng):
    cells = find_cells(framed(faulty(sensors(rng))), time="when")
    axes = crm_xp.plot.series(cells, axes=Figure().subplots(4))
    shaded = [[patch.get_label() for patch in ax.patches] for ax in axes]
    assert shaded == [["spike"], ["stuck"], ["offset"], ["drift"]]


def test_the_cleaner_takes_the_times_of_new_rows(rng):
    table = framed(sensors(rng))
    cleaner = crm_xp.CellCleaner(time="when").set_output(transform="pandas").fit(table)
    spiked = table.assign(a=table["a"] + (table.index == 70))
    assert cleaner.transform(spiked)["a"].iloc[70] == pytest.approx(table["a"][70], abs=0.15)


def test_what_cannot_follow_time_says_so(rng):
    X = sensors(rng, 200)
    cells, plain = find_cells(X, time=np.arange(200)), find_cells(X)
    for call, message in [
        (plain.events, "refit with time"),
        (plain.monitor, "needs a fit with time"),
        (lambda: cells.sample(2), "neither units nor time"),
        (lambda: cells.clean(X), "time"),
        (lambda: plain.clean(X, time=np.arange(200)), "time"),
        (lambda: crm_xp.to_torch(cells), "time"),
    ]:
        with pytest.raises(CRMError, match=message):
            call()


@pytest.mark.parametrize("kind", ["rain", "daily total", "slower sensor"])
def test_columns_that_jump_by_nature_stay(kind, rng):
    X, time = sensors(rng), np.arange(1500)
    extra = {
        "rain": rng.exponential(size=1500) * (rng.random(1500) < 0.1),
        "daily total": rng.random((15, 100)).cumsum(axis=1).ravel(),
        "slower sensor": np.where(time % 3, np.nan, X[:, 0]),
    }[kind]
    with warnings.catch_warnings(action="ignore", category=crm_xp.DataWarning):
        cells = find_cells(np.c_[X, extra], time=time)
    assert not cells.cell_outliers.any()
    assert not cells.monitor().update(np.c_[X, extra], time=time)[1].any()


@pytest.mark.filterwarnings("ignore::crm_xp.DataWarning")
def test_a_smooth_excursion_stays_whatever_its_rows_say(rng):
    X = sensors(rng)
    X[600:1400, 0] += np.minimum(1.5, 3 * np.sin(np.linspace(0, np.pi, 800)) ** 2)
    cells, plain = find_cells(X[:500], time=np.arange(500)), find_cells(X[:500])
    assert plain.clean(X)[1].sum() > 100
    assert not cells.clean(X, time=np.arange(1500))[1].any()


def test_a_fault_across_two_stretches_is_found_whole(monkeypatch, rng):
    X, time = faulty(sensors(rng)), np.arange(1500)
    whole = find_cells(X, time=time)
    monkeypatch.setattr(series, "SETTINGS", replace(series.SETTINGS, stretch=512, margin=448))
    assert_allclose(find_cells(X, time=time).imputed[:800], whole.imputed[:800], atol=0.01)


def test_a_fault_in_twin_sensors_is_not_blamed_on_the_others(rng):
    X = sensors(rng)
    X[700, :2] += 4
    assert not find_cells(X[:, :3], time=np.arange(1500)).cell_outliers[:, 2].any()


def test_a_code_in_a_whole_row_is_no_process(rng):
    X = sensors(rng)
    monitor = find_cells(X, time=np.arange(1500)).monitor()
    X[700] = -99
    assert np.flatnonzero(monitor.update(X, time=np.arange(1500))[1]).tolist() == [
        *range(2800, 2804)
    ]
    assert np.flatnonzero(find_cells(X, time=np.arange(1500)).cell_outliers.all(axis=1)) == [700]


def test_a_last_fault_that_follows_a_gap_is_flagged(rng):
    X = sensors(rng)
    X[-8:-3, 0], X[-3:, 0] = np.nan, X[-3:, 0] + 8
    assert find_cells(X, time=np.arange(1500)).cell_outliers[-3:, 0].all()


def test_an_offset_that_varies_is_filled_where_subtracting_fails(rng):
    X = (true := sensors(rng)).copy()
    X[600:660, 0] += 3 + np.sin(np.linspace(0, np.pi, 60)) ** 2
    assert np.abs(find_cells(X, time=np.arange(1500)).imputed - true).max() < 0.6


@pytest.mark.parametrize("size", [-1e3, 0.3, 0.4, 0.45, 0.5, 0.6, 1.0])
def test_one_bad_live_value_costs_no_good_one(size, rng):
    X = sensors(rng)
    monitor, live = find_cells(X, time=np.arange(1500)).monitor(), X.copy()
    live[::50, 0] += size
    flags = monitor.update(live, time=np.arange(1500))[1]
    assert not flags[live == X].any()
    assert size > 0 or flags[::50, 0].all()


def test_a_live_sensor_that_is_set_right_after_a_drift_is_believed(rng):
    X, time = sensors(rng), np.arange(1500)
    monitor = find_cells(X, time=time).monitor()
    X[300:500, 0] += np.linspace(0, 2, 200)
    assert not monitor.update(X, time=time)[1][500:].any()


def test_an_absorbed_hour_does_not_split_a_log(rng):
    table = framed(faulty(true := sensors(rng))).assign(y=true[:, 1] + rng.normal(0, 0.1, 1500))
    table["hour"] = table["when"].dt.hour
    fit = conditional_regression(table, "y ~ a + b | hour", time="when")
    assert fit.cell_outliers["b"][300:360].all()
    assert fit.predict(table).shape == (1500,)


def test_options_that_time_would_spoil_are_refused(rng):
    table = framed(sensors(rng, 200))
    with pytest.raises(InputError, match="sine and cosine"):
        find_cells(table, time="when", circular={"a": 360})
    with pytest.raises(InputError, match="Name a column"):
        crm_xp.CellCleaner(time=np.arange(200)).fit(table[SENSORS])
    with pytest.raises(InputError, match="holds numbers, but the fit had integers"):
        find_cells(table[SENSORS], time=np.arange(200)).clean(
            table[SENSORS], time=np.arange(200) / 2
        )
