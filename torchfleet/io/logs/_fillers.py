"""Find the values that a logger writes for 'no reading', such as -9999 or 65535."""

import re

import numpy as np

from ._merge import at_times_of
from ._options import LogOptions
from ._steps import runs
from ._stream import Stream

_BITS = (7, 8, 10, 12, 15, 16, 23, 24, 31, 32, 63, 64)
_WORDS = {float(2**bits - less) for bits in _BITS for less in (0, 1)}
_WIDE_WORDS = ("32767", "32768", "65535")  # also with a decimal point, as in 327.67
_RAILS = (32767, -32767, -32768, 65535, 2**31 - 1, -(2**31))
_HUGE = 1e20
_LAYERS = 3  # of fillers at each end of a column's range
_LAGS = 5  # rows in which the states may answer an input


def remove_declared(stream: Stream, options: LogOptions, notes: list[str]) -> None:
    """Take out the values of `missing`, also as single precision has them."""
    for value in options.missing:
        with np.errstate(over="ignore"):
            single = float(np.float32(value))
        for name, values in stream.columns.items():
            if (rows := (values == value) | (values == single)).any():
                values[rows] = np.nan
                notes.append(f"cells of {name!r} that hold {value:.10g}: {rows.sum():,}")


def remove_fillers(streams: list[Stream], options: LogOptions, notes: list[str]) -> None:
    """A filler is one exact value, far beyond all others, that no other column knows about."""
    for name in options.signals:  # the states first, since the inputs are judged by them
        stream = next(stream for stream in streams if name in stream.columns)
        values, state = stream.columns[name], name in options.states
        for value, rest in _suspects(values, state):
            rows = values == value
            if state:
                inputs = list(options.all_inputs)
                found = _state_filler(value, rows, rest) and (
                    abs(value) >= _HUGE
                    or not _commanded(rows, at_times_of(stream, inputs, streams))
                )
            else:
                others = [other for other in options.signals if other != name]
                found = _input_filler(value, rest) and not _answered(
                    value, rows, rest, at_times_of(stream, others, streams), len(options.states)
                )
            if found:
                stream.remove(name, rows, "filler", state)
                notes.append(f"cells of {name!r} with the filler {value:.10g}: {rows.sum():,}")


def _looks_like_filler(value: float) -> bool:
    digits = f"{abs(value):.7g}".replace(".", "")
    nines = re.fullmatch(r"9{3,}8?", digits) or re.fullmatch(r"9{7,}", f"{abs(value):.0f}")
    if (nines and abs(value) > 90) or value == -99:
        return True
    return abs(value) in _WORDS or digits in _WIDE_WORDS or abs(value) >= _HUGE


def _suspects(values: np.ndarray, state: bool) -> list[tuple[float, np.ndarray]]:
    """The outermost values that may be fillers, each with the column less the suspects."""
    rest = values
    found: list[float] = []
    for _ in range(_LAYERS + 1):
        ends = {float(np.fmin.reduce(rest)), float(np.fmax.reduce(rest))}
        known = [end for end in ends if _looks_like_filler(end)]
        if not known or len(found) >= _LAYERS * 2:
            break
        found += known
        rest = np.where(np.isin(rest, known), np.nan, rest)
    if np.isnan(rest).all():
        return []
    suspects = [(value, rest) for value in found]
    # A state cannot jump, so there any value may be a filler if it comes back exactly.
    for end in ends if state and len(ends) > 1 else ():
        if np.count_nonzero(rows := rest == end) > 1:
            suspects.append((end, np.where(rows, np.nan, rest)))
    return suspects


def _distance(value: float, rest: np.ndarray) -> tuple[float, float]:
    """How far `value` lies outside the other values, and their range."""
    low, high = np.fmin.reduce(rest), np.fmax.reduce(rest)
    return float(max(low - value, value - high)), float(high - low)


def _beside_a_constant(value: float) -> bool:
    """With one other level, a column may be a switch between off and full scale."""
    return abs(value) >= 2**31 - 1 or (abs(value) > 9000 and str(abs(value)).startswith("999"))


def _state_filler(value: float, rows: np.ndarray, rest: np.ndarray) -> bool:
    gap, span = _distance(value, rest)
    known = _looks_like_filler(value)
    if not span:
        return known and _beside_a_constant(value)
    if not known and gap <= span:
        return False
    starts, ends = runs(rows)
    steps = abs(np.diff(rest[~np.isnan(rest)]))
    step = np.quantile(steps[steps > 0], 0.99)
    if known:
        clipped = value in _RAILS and (ends - starts).max() > 2 and step < span / 2
        return gap > 3 * step or clipped
    brief = value != 0 or np.median(ends - starts) <= 3  # zero for long is a machine at rest
    varied = np.count_nonzero(steps) > max(10, 3 * len(starts))
    return bool(gap > 10 * step and len(starts) > 1 and rows.mean() < 0.25 and brief and varied)


def _input_filler(value: float, rest: np.ndarray) -> bool:
    gap, span = _distance(value, rest)
    return gap > 5 * span if span else _beside_a_constant(value)


def _commanded(rows: np.ndarray, inputs: np.ndarray) -> bool:
    """Whether an input was, before the rows of a state, where it is at no other time."""
    share = 0.02 if rows.sum() >= 10 else 0
    for column in inputs.T:
        if _looks_like_filler(column[rows][0]) and ((column == column[rows][0]) == rows).all():
            continue  # the whole row was filled
        values = column[:-1]
        known = ~np.isnan(values)
        during, others = values[rows[1:] & known], values[~rows[1:] & known]
        if len(during) and len(others):
            usual, (low, high) = np.median(during), np.quantile(others, [share, 1 - share])
            margin = 0 if share else (high - low) / 2
            if not low - margin <= usual <= high + margin and not _beside_a_constant(usual):
                return True
    return False


def _answered(
    value: float, rows: np.ndarray, rest: np.ndarray, others: np.ndarray, states: int
) -> bool:
    """Whether a state moves after the rows of an input by more than its other values could do."""
    gap, span = _distance(value, rest)
    least = min(gap / span, 100) / 5 if span else 0  # less than in proportion: it may saturate
    own = np.where(np.isnan(rest), np.nanmean(rest), rest)
    before = np.column_stack([own / (span or 1), others])[:-1]
    change = np.diff(others[:, :states], axis=0)
    marks = np.column_stack([np.pad(rows, (lag, 0))[: len(change)] for lag in range(_LAGS)])
    known = np.isfinite(before).all(1) & np.isfinite(change).all(1)
    before, change, marks = before[known], change[known], marks[known]
    if not marks.any() or len(before) < before.shape[1] + 4 or abs(before).max() >= _HUGE:
        return False
    for mark in marks.T[marks.any(0)]:
        weights, errors = regress(np.column_stack([mark, before]), change)
        doubt = errors.std(0) / np.sqrt(mark.sum()) + 1e-9 * abs(change).max(0)
        if (abs(weights[0]) > least * abs(weights[1]) + 5 * doubt).any():
            return True
    return False


def regress(before: np.ndarray, after: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Least squares with an offset: the weights of the columns of `before`, and the errors."""
    centred, target = before - before.mean(0), after - after.mean(0)
    scale = abs(centred).max(0)
    scale[scale <= 1e-12 * abs(before).max(0)] = np.inf
    centred /= scale
    weights = np.linalg.lstsq(centred.T @ centred, centred.T @ target, rcond=1e-12)[0]
    return weights / scale[:, None], target - centred @ weights
