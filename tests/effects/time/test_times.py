"""Reading times, and the AR(1) process at them."""

import datetime as dt
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import signal

import cvc_torch as cvc
from cvc_torch.effects.base import Covariance
from cvc_torch.effects.time.series import fit_range

DAYS = np.array([9, 0, 0, 1, 6, 7, 13, 14, 40])
DATES = pd.Timestamp("2024-02-20") + pd.to_timedelta(DAYS, "D")


def covariance(effect, *parameters):
    root = effect.root(Covariance(*parameters))
    return (root @ root.T).toarray()


def ar1(rng, n, reach):
    kept = np.exp(-1 / reach)
    return signal.lfilter([np.sqrt(1 - kept**2)], [1, -kept], rng.normal(size=n + 5000))[5000:]


@pytest.mark.parametrize("seed", range(12))
def test_the_root_is_exact_for_any_spacing_order_and_ties(seed):
    rng = np.random.default_rng(seed)
    times = np.append([0, 500], rng.choice(rng.exponential(10, 70).cumsum(), seed**2))
    reach = 10 ** rng.uniform(-1, 4)
    expected = 2 * np.exp(-abs(times[:, None] - times) / reach)
    np.testing.assert_allclose(covariance(cvc.Temporal(times), 2, reach), expected, atol=1e-8)


def test_a_long_range_keeps_the_root_sparse():
    assert cvc.Temporal(np.arange(50_000)).root(Covariance(1, 1e4)).nnz <= 16 * 50_000


@pytest.mark.parametrize(
    "time",
    [
        DATES,
        DATES.to_numpy("datetime64[D]"),
        list(DATES.date),
        list(DATES.to_pydatetime()),
        list(DATES.strftime("%Y-%m-%d")),
        pd.Series(DATES.strftime("%Y/%m/%d %H:%M"), dtype="category"),
        pd.DataFrame({"when": DATES.tz_localize("Asia/Tokyo")}),
        DATES.to_period("D"),
        DATES.tz_localize("Europe/Berlin"),
        pd.Series(DATES.date, dtype="date32[pyarrow]"),
        pd.Series(DATES).astype("timestamp[s][pyarrow]"),
        pd.Series(DATES.tz_localize("America/New_York")).convert_dtypes(dtype_backend="pyarrow"),
        pd.Series(pd.to_timedelta(DAYS, "D")).astype("duration[s][pyarrow]"),
        pd.to_timedelta(DAYS, "D"),
    ],
)
def test_every_form_of_dates_is_counted_in_days(time):
    effect = cvc.Temporal(time, block_size="1W", range="36h")
    assert effect.range == 1.5
    np.testing.assert_array_equal(effect.points[:, 0], DAYS)
    np.testing.assert_array_equal(effect.blocks, [1, 0, 0, 0, 0, 1, 1, 2, 3])


@pytest.mark.parametrize("time", [DAYS + 2**62, list(DAYS - 5.5), torch.tensor(DAYS)])
def test_numbers_keep_their_digits(time):
    np.testing.assert_array_equal(cvc.Temporal(time, block_size=7).points[:, 0], DAYS)


@pytest.mark.parametrize(
    "size", ["7D", "7d", "W", "1 week", "168H", dt.timedelta(7), np.timedelta64(7, "D")]
)
def test_spellings_of_a_duration(size):
    assert cvc.Temporal(DATES, block_size=size).design_details()["block_size"] == 7


@pytest.mark.parametrize(
    ("offset", "text"),
    [
        (pd.offsets.Day(2), "2D"),
        (pd.offsets.Hour(36), "36h"),
        (pd.offsets.Week(), "7D"),
        (pd.offsets.MonthBegin(2), "2M"),
        (pd.offsets.QuarterEnd(), "3M"),
        (pd.offsets.YearBegin(), "12M"),
        (pd.DateOffset(years=1, months=6), "18M"),
        (2 * pd.DateOffset(days=1, hours=12), "3D"),
    ],
)
def test_pandas_offsets(offset, text):
    assert cvc.Temporal(DATES, range=offset).range == cvc.Temporal(DATES, range=text).range


@pytest.mark.parametrize(
    ("zone", "start"),
    [
        ("Europe/Berlin", "2024-03-27"),
        ("Europe/Berlin", "2024-10-23"),
        ("America/Santiago", "2024-09-08"),
        ("America/Santiago", "2024-09-04"),
        ("America/Havana", "2024-11-03"),
    ],
)
@pytest.mark.parametrize("step", ["D", "12h", "30min"])
def test_days_follow_the_local_calendar(zone, start, step):
    clock = pd.date_range(start, periods=300, freq=step)
    local = clock.tz_localize(zone, ambiguous=np.ones(300, bool), nonexistent="shift_forward")
    effect = cvc.Temporal(local, block_size="1D")
    np.testing.assert_array_equal(effect.blocks, pd.factorize(clock.date)[0])
    assert [label.date() for label in effect.unit_labels] == sorted(set(clock.date))


def test_daily_rows_stay_whole_days_apart_when_joined():
    days = pd.date_range("2024-03-27", periods=10, tz="Europe/Berlin")
    joined = cvc.Temporal(days[:7]).join(cvc.Temporal(days[7:].tz_convert("UTC")))
    np.testing.assert_array_equal(joined.points[:, 0], np.arange(10))


def test_periods_of_months_follow_the_calendar_and_hours_survive_rounding():
    days = pd.date_range("2023-11-15", "2024-12-31")
    quarters = cvc.Temporal(days, block_size="3M")
    np.testing.assert_array_equal(quarters.blocks, pd.factorize(days.to_period("Q"))[0])
    assert quarters.unit_labels[1] == pd.Timestamp("2024-01-01")
    hours = cvc.Temporal(pd.date_range("2024-01-01", periods=9000, freq="20min"), block_size="1h")
    np.testing.assert_array_equal(hours.blocks, np.arange(9000) // 3)


def test_a_change_of_the_clocks_is_an_hour_like_any_other():
    instants = pd.date_range("2024-10-26 22:00", periods=6, freq="h", tz="UTC")
    local = [own.astimezone(ZoneInfo("Europe/Rome")) for own in instants.to_pydatetime()]
    np.testing.assert_allclose(np.diff(cvc.Temporal(local).points[:, 0]), 1 / 24)


@pytest.mark.parametrize(
    ("time", "options", "message"),
    [
        ([1, np.nan, 3], {}, "time has 1 missing .* row 1"),
        ([1, np.inf, 3], {}, "time must be finite"),
        (DATES.insert(2, pd.NaT), {}, "time has 1 missing .* row 2"),
        (["2024-01-01", "soon"], {}, "row 1 is 'soon'"),
        (["2024-01-01", "2024-02-30"], {}, "row 1 is '2024-02-30'"),
        (["01/02/2024", "03/02/2024"], {}, r"row 0 is '01/02/2024'.*format="),
        (["2024-01-01", 45000], {}, "row 1 is 45000"),
        ([True, False], {}, "row 0 is"),
        (["2024-01-01T00:00+01:00", "2024-01-02T00:00"], {}, "mixed time zones"),
        ([DATES[0].tz_localize("UTC"), DATES[1].tz_localize("Asia/Tokyo")], {}, "mixed time zones"),
        ([3, 3, 3], {}, "two different times"),
        (np.ones((4, 2)), {}, r"time must hold one value per row, got shape \(4, 2\)"),
        (DATES, {"block_size": "1Y"}, "block_size='1Y' makes one period .* 40 days"),
        (DATES, {"block_size": 7}, "block_size must be a positive duration .* got 7"),
        (DATES, {"block_size": "7"}, "block_size must be a positive duration"),
        (DATES, {"block_size": "-1D"}, "block_size must be a positive duration"),
        (DATES, {"range": "a while"}, "range must be a positive duration"),
        (DATES, {"block_size": pd.offsets.BusinessDay(5)}, "must be a positive duration"),
        (DATES, {"block_size": pd.offsets.YearEnd(month=6)}, "must be a positive duration"),
        (DATES, {"block_size": pd.DateOffset(day=5)}, "must be a positive duration"),
        (DAYS, {"block_size": "7D"}, "block_size must be a number.* got '7D'"),
        (DAYS, {"range": 0}, "range must be finite and above 0"),
    ],
)
def test_bad_times(time, options, message):
    with pytest.raises(ValueError, match=message):
        cvc.Temporal(time, **options)


def test_joined_rows_share_one_clock():
    early, late = cvc.Temporal(DATES[1:5]), cvc.Temporal(DATES[5:])
    np.testing.assert_array_equal(late.join(early).points[:, 0] + 7, [7, 13, 14, 40, 0, 0, 1, 6])
    for other in (cvc.Temporal(DAYS), cvc.Temporal(DATES.tz_localize("UTC"))):
        for first, second in ((early, other), (other, early)):
            with pytest.raises(ValueError, match="time must be of one kind"):
                first.join(second)


@pytest.mark.parametrize("reach", [2, 10, 40])
def test_the_fitted_range_is_near_the_true_one(reach):
    rng = np.random.default_rng(reach)
    kept = np.sort(rng.choice(8000, 4000, replace=False))
    residuals = ar1(rng, 8000, reach)[kept] + rng.normal(size=4000)
    assert reach / 1.5 < fit_range(1.0 * kept, residuals[:, None]) < 1.5 * reach


def test_noise_seldom_shows_a_range_and_a_constant_never():
    rng, times = np.random.default_rng(0), np.arange(200.0)
    assert np.count_nonzero([fit_range(times, rng.normal(size=(200, 1))) for _ in range(60)]) <= 5
    assert fit_range(times, np.zeros((200, 2))) == 0


def test_a_weak_slow_part_is_found_behind_a_strong_quick_one():
    rng = np.random.default_rng(0)
    residuals = ar1(rng, 10_000, 2) + 0.4 * ar1(rng, 10_000, 200)
    assert 50 < fit_range(np.arange(10_000.0), residuals[:, None]) < 800
