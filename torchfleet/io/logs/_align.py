"""Bring a machine's streams onto one clock: states are interpolated, and inputs are held."""

from collections.abc import Iterable

import numpy as np

from ._options import LogOptions
from ._series import Series, check_period, grid_within, resample
from ._steps import Rate, longest_step, mean_rate, time_faults, uneven
from ._stream import Stream

_SAME_CYCLE = 0.15  # of a step
_Faults = list[tuple[str, np.ndarray]]  # each cause with its flags on the steps; the first counts


def align(
    streams: list[Stream], options: LogOptions, notes: list[str]
) -> tuple[Series, Rate | None, dict[str, int]]:
    """The samples, the log's own rate, and how many steps were dropped for each cause."""
    dropped: dict[str, int] = {}
    period = options.period
    if streams[0].seconds is None:
        if period is not None:
            raise ValueError("period: expected the name of a time column too, found no time")
        usable = _tally(_value_faults(streams[0], options), dropped)
        return _series(streams[0].columns, usable, options), None, dropped

    lead, held = _choose_lead(streams, options)
    others = [stream for stream in streams if stream is not lead]
    rate, faults = time_faults(lead.clock, options.jitter)
    steady = not uneven(lead.clock, rate, faults)
    if not steady and not others and period is None:
        slow = mean_rate(lead.clock).period
        notes.append(f"the steps are uneven; a period of {slow:.3g} or more would resample them")
        steady = True
    if others and period is not None:  # resampling twice would smooth twice
        steady &= rate.matches(period / max(1, round(period / rate.period)))

    if steady:
        grid, columns = lead.clock, dict(lead.columns)
        usable = _tally([*_value_faults(lead, options), *faults.items()], dropped)
    else:
        rate = mean_rate(lead.clock)
        period = period or rate.period
        check_period(period, rate, slack=0.25)
        grid, columns, usable = _evenly(lead, period, options, dropped)
    for stream in others:
        if stream.columns.keys().isdisjoint(options.states):
            stream.seconds = _same_cycle(stream.clock, lead.clock, rate.period)
        more, lost = _sample(stream, grid, period or rate.period, stream.name in held, options)
        columns |= more
        usable = _tally(lost, dropped, usable)
    series = _series(columns, usable, options)
    if steady and period is not None and usable.any():
        series = resample(series, grid, rate, period)
    resampled = not steady or series.usable is not usable
    if resampled or others:  # sums of the largest floats overflow
        x, u = (~np.isfinite(part).all(1) for part in (series.x, series.u))
        usable = _tally([("missing value", x[:-1] | u[:-1] | x[1:])], dropped, series.usable)
        series = Series(series.x, series.u, usable)
    if period is not None and resampled:
        notes.append(f"resampled to {1 / period:.4g} Hz")
    if others:
        notes.append(f"on the clock of {lead.name}")
    notes += [f"{name} has no steady rate, so each value holds until the next" for name in held]
    return series, rate, dropped


def _choose_lead(streams: list[Stream], options: LogOptions) -> tuple[Stream, list[str]]:
    """The slowest stream, and the names of the inputs that are logged only when they change."""
    if len(streams) == 1:
        return streams[0], []
    measured = [not stream.columns.keys().isdisjoint(options.states) for stream in streams]
    periods = [mean_rate(stream.clock).period for stream in streams]
    slowest = max(period for period, states in zip(periods, measured, strict=True) if states)
    held, ranks = [], []
    for stream, period, states in zip(streams, periods, measured, strict=True):
        steps = np.diff(stream.clock)
        irregular = len(steps) < 4 or (abs(steps / np.median(steps) - 1) > 0.25).mean() > 0.2
        if not states and irregular and steps.mean() > 3 * slowest:
            held.append(stream.name)
        too_slow = stream.name in held or period > 1.02 * (options.period or np.inf)
        # Between equals, the states lead: they then stay as they were measured.
        ranks.append(1.05 * period if states else 0 if too_slow else period)
    return streams[int(np.argmax(ranks))], held


def _same_cycle(times: np.ndarray, samples: np.ndarray, period: float) -> np.ndarray:
    """A loop logs its input just after its sample, and the two are then as one row of a table."""
    before = samples[(np.searchsorted(samples, times, "right") - 1).clip(0)]
    close = (before <= times) & (times - before < _SAME_CYCLE * period)
    close[1:] &= before[1:] > before[:-1]
    return np.where(close, before, times) if close.mean() > 0.9 else times


def _value_faults(stream: Stream, options: LogOptions) -> _Faults:
    missing = np.zeros(len(stream) - 1, dtype=bool)
    for name, values in stream.columns.items():
        if (absent := np.isnan(values)).any():
            missing |= absent[:-1] | (absent[1:] & (name in options.states))
    return [*stream.faults.items(), ("missing value", missing)]


def _tally(
    faults: _Faults, dropped: dict[str, int], usable: np.ndarray | None = None
) -> np.ndarray:
    """The steps with no fault. The others are counted in `dropped`."""
    usable = np.ones_like(faults[0][1]) if usable is None else usable
    for cause, flags in faults:
        if count := int((flags & usable).sum()):
            dropped[cause] = dropped.get(cause, 0) + count
            usable = usable & ~flags
    return usable


def _series(columns: dict[str, np.ndarray], usable: np.ndarray, options: LogOptions) -> Series:
    def stack(names: Iterable[str]) -> np.ndarray:
        return np.ascontiguousarray(np.array([columns[name] for name in names]).T)

    return Series(stack(options.states), stack(options.all_inputs), usable)


def _evenly(
    lead: Stream, period: float, options: LogOptions, dropped: dict[str, int]
) -> tuple[np.ndarray, dict[str, np.ndarray], np.ndarray]:
    """Times `period` apart within each unbroken run, the columns there, and the usable steps."""
    steps = np.diff(lead.clock)
    broken = [("missing value", np.isnan(steps)), ("backward time", steps < 0)]
    gaps = steps > max(longest_step(lead.clock), period)
    usable = _tally([*_value_faults(lead, options), *broken, ("gap", gaps)], dropped)
    if not (steps >= 0).all():  # only a stream that is alone, so its clock is ours to mend
        lead.seconds = np.concatenate([[0], np.where(steps >= 0, steps, period).cumsum()])
    grid, joined = grid_within(lead.clock, usable, period)
    return grid, _sample(lead, grid, period, False, options)[0], joined


def _sample(
    stream: Stream, grid: np.ndarray, period: float, on_change: bool, options: LogOptions
) -> tuple[dict[str, np.ndarray], _Faults]:
    """The columns at the times `grid`, and the faults that each step of the grid touches."""
    times, faults = stream.clock, _value_faults(stream, options)
    if not on_change:
        faults.append(("gap", np.diff(times) > max(longest_step(times), period)))
    if stream.columns.keys().isdisjoint(options.states):  # the last input acts for a while too
        end = max(times[-1], grid.max(initial=-np.inf)) if on_change else times[-1]
        times = np.append(times, end + mean_rate(times).period)
        absent = any(np.isnan(values[-1]) for values in stream.columns.values())
        faults = [(cause, np.append(f, absent and cause == "missing value")) for cause, f in faults]
    margin = 1e-4 * period  # for the round-off of times that are meant to be equal
    first = np.searchsorted(times, grid + margin, "right") - 1  # the step that each time is in
    stop = np.searchsorted(times, grid[1:] - margin, "left")
    outside = (first[:-1] < 0) | (stop >= len(times))
    first, stop = first.clip(0, len(stream) - 1), stop.clip(0, len(times) - 1)

    columns = {}
    for name, values in stream.columns.items():
        known = ~np.isnan(values)
        if not known.any():
            columns[name] = np.full(len(grid), np.nan)
        elif name in options.states:
            columns[name] = np.interp(grid, stream.clock[known], values[known])
        else:
            level = values[known.argmax()]  # taken out of the sums, to keep their precision
            held = np.where(known, values - level, 0)[: len(times) - 1] * np.diff(times)
            area = np.diff(np.interp(grid, times, np.concatenate([[0], held.cumsum()])))
            changes = np.flatnonzero(stop > first[:-1] + 1)
            columns[name] = values[first]
            columns[name][changes] = level + area[changes] / np.diff(grid)[changes]

    def touched(flags: np.ndarray) -> np.ndarray:
        before = np.concatenate([[0], flags.cumsum()])
        return before[stop] > before[first[:-1]]

    lost = [(cause, touched(flags)) for cause, flags in faults]
    return columns, [("outside the common time", outside), *lost]
