"""The user's times and durations as numbers. Dates are counted in days."""

import datetime
import re
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from cvc_torch.inputs import Floats, Rows, as_column, check_positive

_DAY, _MONTH = pd.Timedelta(days=1), 365.2425 / 12
_CALENDAR = re.compile(r"(\d*) ?(?:(M|MS|ME|mo|months?)|(Q|QS|QE|quarters?)|(Y|YS|YE|y|years?))")
_UNIT_DAYS = {"years": 12 * _MONTH, "months": _MONTH, "weeks": 7, "days": 1}
_UNIT_DAYS |= {"hours": 1 / 24, "minutes": 1 / 1440, "seconds": 1 / 86_400}
_ROUND_NUMBERS = np.outer(10.0 ** np.arange(-12, 19), [1, 1.5, 2, 3, 5, 7]).ravel()
_ROUND_DAYS = np.concatenate(
    [
        _ROUND_NUMBERS[(_ROUND_NUMBERS > 1e-7) & (_ROUND_NUMBERS < 60)] / 86_400,
        np.array([1, 2, 3, 5, 10, 15, 20, 30]) / 1440,
        np.array([1, 2, 3, 4, 6, 8, 12]) / 24,
        [1, 2, 3, 5, 7, 10, 14, 21, 28, 42],
        _MONTH * np.array([2, 3, 4, 6, 12, 18, 24, 36, 60, 120, 240, 600]),
    ]
)
# A time on the border of two periods belongs to the later one, in spite of rounding.
_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class Times:
    """Each row's time, as the distance from an origin.

    Attributes:
        values: In days if `origin` is a date or a duration, else in the user's units; shape (n,).
        origin: The earliest time, or the midnight before it.
    """

    values: Floats
    origin: Any
    # Not a field, as every field is in the keys of stored fits.
    by_clock: ClassVar[bool] = False

    @classmethod
    def of(cls, time: Any) -> "Times":
        """From numbers, datetimes, dates, periods, durations or ISO 8601 text."""
        column = _typed(as_column("time", time))
        if column.nunique() < 2:
            raise ValueError(f"time must hold at least two different times, got {column[:1].array}")
        if column.dtype.kind == "M":
            dates = pd.DatetimeIndex(column)
            origin = _localised(dates.min().tz_localize(None).normalize(), dates.tz)
            kind = _ClockTimes if _follow_the_clock(dates) else cls
            return kind(_days_since(origin, dates, by_clock=kind.by_clock), origin)
        if column.dtype.kind == "m":
            return cls(((column - column.min()) / _DAY).to_numpy(float), column.min())
        # Subtracting first keeps the digits of large integers, such as Unix times in ns.
        column = column.astype(np.int64 if column.dtype.kind == "i" else np.float64)
        return cls((column - column.min()).to_numpy(float), column.min().item())

    @property
    def in_days(self) -> bool:
        """Whether these are dates or durations, and not plain numbers."""
        return not isinstance(self.origin, Real)

    @property
    def date_format(self) -> str | None:
        """The format, if these are integers such as 20241231 that jump as months or years end."""
        if not isinstance(self.origin, int) or not 190_001 <= self.origin <= 21_001_231:
            return None
        numbers = self.origin + np.unique(self.values).astype(np.int64)
        form = "%Y%m" if self.origin <= 210_012 else "%Y%m%d"
        dates = pd.to_datetime(numbers.astype(str), format=form, errors="coerce")
        spelt = dates.strftime(form) == numbers.astype(str)
        return form if np.all(spelt) and numbers[0] // 100 < numbers[-1] // 100 else None

    @property
    def round_lengths(self) -> Floats:
        """The lengths that a person would give to a period, in rising order."""
        return _ROUND_DAYS if self.in_days else _ROUND_NUMBERS

    def take(self, rows: Rows) -> Self:
        """The times of these rows."""
        return replace(self, values=self.values[rows])

    def join(self, other: Self) -> Self:
        """These times followed by the others."""
        try:
            shift = float((other.origin - self.origin) / (_DAY if self.in_days else 1))
        except TypeError:
            raise ValueError(
                f"time must be of one kind, with or without a time zone; got {self.origin!r} and "
                f"{other.origin!r}"
            ) from None
        values = other.values + shift
        if self.by_clock or other.by_clock:
            dates = other._labels(other.values).tz_convert(self.origin.tz)
            values = _days_since(self.origin, dates, by_clock=self.by_clock)
        return replace(self, values=np.append(self.values, values))

    def length(self, name: str, value: Any) -> float:
        """A duration that the user gave, in the units of `values`."""
        if not self.in_days:
            if isinstance(value, str | datetime.timedelta | np.timedelta64 | pd.offsets.BaseOffset):
                raise ValueError(f"{name} must be a number, as time holds numbers; got {value!r}")
            return check_positive(name, value)
        if (days := _in_days(value)) is None or not days > 0:
            raise ValueError(
                f"{name} must be a positive duration such as '12h', '7D' or '3M', as time holds "
                f"dates or durations; got {value!r}"
            )
        return days

    def periods(self, length: float) -> tuple[Rows, pd.Index]:
        """The number of each row's period, and the starts of the distinct periods in order.

        Periods of whole days or months follow the calendar.
        """
        months = round(length / _MONTH)
        whole_months = months > 0 and abs(months * _MONTH - length) < 1e-9
        if isinstance(self.origin, pd.Timestamp) and whole_months:
            dates = self._labels(self.values)
            numbers = np.asarray((12 * dates.year + dates.month - 1) // months, np.intp)
            starts = np.unique(numbers) * months - 12 * 1970
            return numbers, pd.Index(starts.astype("datetime64[M]").astype("datetime64[s]"))
        if getattr(self.origin, "tz", None) and length % 1 == 0 and not self.by_clock:
            days = _days_since(self.origin, self._labels(self.values), by_clock=True)
            return _ClockTimes(days, self.origin).periods(length)
        numbers = np.floor(self.values / length + _ROUNDING).astype(np.intp)
        return numbers, self._labels(np.unique(numbers).astype(np.float64) * length)

    def spell(self, length: float) -> str:
        """A duration in words."""
        if not self.in_days:
            return f"{length:.3g}" if length < 1000 else f"{length:.0f}"
        units = {"year": 12 * _MONTH, "month": _MONTH, "day": 1, "hour": 1 / 24, "minute": 1 / 1440}
        for unit, size in (*units.items(), ("second", 1 / 86_400)):  # noqa: B007
            if (count := round(length / size, 6)) >= 3 or count in (1, 2):
                break
        return f"{count:.3g} {unit}{'' if count == 1 else 's'}"

    def _labels(self, values: Floats) -> pd.Index:
        if not self.in_days:
            return pd.Index(self.origin + values)
        spans = pd.to_timedelta(np.round(values * 86_400e6).astype("m8[us]"))
        if self.by_clock:
            return _localised(self.origin.tz_localize(None).normalize() + spans, self.origin.tz)
        return self.origin + spans


class _ClockTimes(Times):
    """Dates that are measured by their zone's clock, on which every day has 24 hours."""

    by_clock = True


def _follow_the_clock(dates: pd.DatetimeIndex) -> bool:
    """Whether the dates recur at times of the local day, as daily ones do, more than of UTC's."""
    if dates.tz is None:
        return False
    distinct = dates.unique().sort_values()
    local, universal = distinct.tz_localize(None), distinct.tz_convert(None)
    n_local, n_universal = ((own - own.normalize()).nunique() for own in (local, universal))
    # Times in the hour that comes twice would be merged or swapped.
    in_order = local.is_unique and local.is_monotonic_increasing
    return in_order and n_local < n_universal and 2 * n_local <= len(distinct)


def _days_since(origin: pd.Timestamp, dates: pd.DatetimeIndex, *, by_clock: bool) -> Floats:
    if by_clock:
        origin, dates = origin.tz_localize(None).normalize(), dates.tz_localize(None)
    return ((dates - origin) / _DAY).to_numpy(float, copy=True)


def _localised(clock: Any, zone: Any) -> Any:
    """The first instant at which the zone's clock shows this time, or has skipped it."""
    first = True if isinstance(clock, pd.Timestamp) else np.ones(len(clock), bool)
    return clock.tz_localize(zone, ambiguous=first, nonexistent="shift_forward")


def _typed(column: pd.Series) -> pd.Series:
    """The column with a dtype of numbers, datetimes or durations."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object).infer_objects()
    if isinstance(column.dtype, pd.PeriodDtype):
        return column.dt.to_timestamp()
    if column.dtype.kind in "iufmM":
        return column
    codes, distinct = pd.factorize(column)
    stamps = [_timestamp(value, codes, code) for code, value in enumerate(distinct)]
    if len(zones := {str(stamp.tzinfo) for stamp in stamps}) > 1:
        raise ValueError(
            f"time has mixed time zones, {sorted(zones)[:3]}; give every time its zone, and "
            "convert them with pd.to_datetime(time, utc=True)"
        )
    return pd.Series(pd.DatetimeIndex(stamps)[codes])


def _timestamp(value: Any, codes: Rows, code: int) -> pd.Timestamp:
    if isinstance(value, datetime.date | np.datetime64):
        return pd.Timestamp(value)
    # Other spellings leave the order of day and month open.
    if isinstance(value, str) and re.match(r"\s*\d{4}[-/]\d\d?(?!\d)", value):
        try:
            return pd.Timestamp(value)
        except ValueError:
            pass
    raise ValueError(
        f"time must hold numbers, datetimes or dates such as '2024-12-31', but row "
        f"{np.argmax(codes == code)} is {value!r}; convert it with pd.to_datetime(time, format=...)"
    )


def _in_days(duration: Any) -> float | None:
    if type(duration) is pd.DateOffset:
        parts = (duration.kwds or {"days": 1}).items()
        # A unit in the singular sets a part of the date, and is no length.
        days = sum(count * _UNIT_DAYS.get(unit, np.nan) for unit, count in parts)
        return duration.n * days
    if isinstance(duration, pd.offsets.BaseOffset):
        # Only these anchors agree with the calendar's quarters and years.
        duration = re.sub("(?<=E)-DEC|(?<=S)-JAN|(?<=QE)-MAR", "", duration.freqstr)
    if isinstance(duration, str) and (match := _CALENDAR.fullmatch(duration.strip())):
        return int(match[1] or 1) * (1 if match[2] else 3 if match[3] else 12) * _MONTH
    if isinstance(duration, str):
        # pandas would read a bare number as nanoseconds, and has dropped some capitals.
        if not re.search("[A-Za-z:]", duration):
            return None
        duration = re.sub(r"^(?=[A-Za-z]+$)", "1", duration.replace("H", "h"))
        duration = re.sub(r"(?<=[\d ])(weeks?|w)$", "W", re.sub(r"(?<=\d)d$", "D", duration))
    elif not isinstance(duration, datetime.timedelta | np.timedelta64):
        return None
    try:
        return float(pd.Timedelta(duration) / _DAY)
    except ValueError:
        return None
