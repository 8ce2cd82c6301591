"""Read date-times and times of day as seconds."""

from fractions import Fraction

import numpy as np
import pandas as pd

from ._options import SECONDS

_STAMP = (
    r"(?i)^(?P<date>.*?)[\sT_,]*(?<![\d:])(?P<hour>\d{1,2}):(?P<minute>\d\d)"
    r"(?::(?P<second>\d\d(?:\.\d+)?))?\s*(?P<half>[AP]M)?\s*(?:Z|UTC|GMT)?$"
)
_DATES = [
    order.format(month=month, year=year)
    for order in ("{year} {month} %d", "%d {month} {year}", "{month} %d {year}")
    for month in ("%m", "%b", "%B")
    for year in ("%Y", "%y")
]


def to_seconds(cells: pd.Series, pattern: str | None) -> tuple[np.ndarray, Fraction]:
    """(N,) seconds since an origin, with NaN for every cell that is not a time; and the origin."""
    cells = cells.str.strip()
    if pattern is not None or cells.empty:
        return _elapsed(cells, pattern or "ISO8601")
    if cells.str.contains(",", regex=False).any():
        cells = cells.str.replace(r"(:\d\d),(\d)", r"\1.\2", regex=True)
    seconds, origin = _elapsed(cells, "ISO8601")
    if np.isnan(seconds).mean() < 0.5:
        return seconds, origin
    parts = cells.str.extract(_STAMP)
    hour, minute, second = (
        pd.to_numeric(parts[name]).to_numpy(dtype=np.float64)
        for name in ("hour", "minute", "second")
    )
    half = parts["half"].fillna("").astype(str).str.upper().to_numpy()
    hour = np.where(half == "", hour, hour % 12 + 12 * (half == "PM"))
    dates = parts["date"].fillna("").astype(str).str.replace(r"[-/.,\s]+", " ", regex=True)
    if (dates == "").all():  # without seconds, 12:30 could be hours or minutes
        return hour * 3600 + minute * 60 + second, Fraction(0)
    midnights, origin = _midnights(dates.str.strip(), cells)
    return midnights + hour * 3600 + minute * 60 + np.nan_to_num(second), origin


def elapsed(stamps: pd.Series) -> tuple[np.ndarray, Fraction]:
    """As `to_seconds`, for date-times or durations."""
    first = stamps.min()
    if pd.isna(first):
        return np.full(len(stamps), np.nan), Fraction(0)
    # Subtract first: a float cannot hold nanoseconds since 1970.
    seconds = ((stamps - first) / pd.Timedelta(seconds=1)).to_numpy(np.float64, na_value=np.nan)
    ticks = Fraction(str(SECONDS[first.unit]))
    return seconds.copy(), int(first.asm8.view(np.int64)) * ticks


def _elapsed(cells: pd.Series, pattern: str) -> tuple[np.ndarray, Fraction]:
    return elapsed(pd.to_datetime(cells, format=pattern, errors="coerce", utc=True))


def _midnights(dates: pd.Series, cells: pd.Series) -> tuple[np.ndarray, Fraction]:
    """Seconds at the start of each row's day. The order of day and month matters only if it
    changes the time between rows."""
    codes, days = pd.factorize(dates)
    readings = [_elapsed(pd.Series(days), pattern) for pattern in _DATES]
    most = max(np.isfinite(seconds).sum() for seconds, _ in readings)
    (best, origin), *others = (each for each in readings if np.isfinite(each[0]).sum() == most)
    for other, _ in others:
        if not np.array_equal(best, other, equal_nan=True):
            last = cells[np.isfinite(best[codes])].iloc[-1]
            raise ValueError(
                f"cannot tell the day from the month in times such as {last!r}; set time_format, "
                "for example to '%d/%m/%Y %H:%M:%S'"
            )
    return best[codes], origin
