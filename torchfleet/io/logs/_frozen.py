"""Find the stretches in which a sensor or a recorder repeats one value while the machine moves.

A machine at rest repeats its values too. The difference is whether the rest of the log, through
a linear model of each step, agrees that it stood still.
"""

import numpy as np

from ._fillers import regress
from ._merge import at_times_of
from ._options import LogOptions
from ._steps import runs
from ._stream import Stream

_SHORTEST = 8  # repeats
_FEWEST_STEPS = 20  # outside the repeats, to know how the state moves


def remove_frozen(streams: list[Stream], options: LogOptions, notes: list[str]) -> None:
    for stream in streams:
        states = [name for name in options.states if name in stream.columns]
        suspects = {name: _long_repeats(stream.columns[name]) for name in states}
        suspects = {
            name: spans
            for name, spans in suspects.items()
            if len(spans) and not _plainly_rests(stream.columns[name], spans)
        }
        if not suspects:
            continue
        x, u = (at_times_of(stream, list(n), streams) for n in (options.states, options.all_inputs))
        if max(np.fmax.reduce(abs(part), None) for part in (x, u)) > 1e100:
            continue
        broken = _broken(stream)
        for name, spans in suspects.items():
            if found := _frozen(spans, options.states.index(name), x, u, broken):
                rows = np.zeros(len(stream), dtype=bool)
                for start, end in found:
                    rows[start + 1 : end + 1] = True
                stream.remove(name, rows, "frozen", state=True)
                start, end = max(found, key=lambda span: span[1] - span[0])
                more = f", and {len(found) - 1:,} shorter stretches" * (len(found) > 1)
                notes.append(f"{name!r} is frozen from row {start + 1:,} to {end + 1:,}{more}")


def _long_repeats(values: np.ndarray) -> np.ndarray:
    """(spans, 2): the first and last rows of each run far longer than the column's usual."""
    same = values[1:] == values[:-1]
    if np.count_nonzero(same) < _SHORTEST:
        return np.empty((0, 2), dtype=int)
    starts, ends = runs(same)
    singles = len(values) - np.count_nonzero(same) - len(starts) - np.isnan(values).sum()
    usual = np.quantile(np.concatenate([np.ones(singles), ends - starts + 1]), 0.9)
    return np.column_stack([starts, ends])[ends - starts >= max(_SHORTEST, 5 * usual)]


def _plainly_rests(values: np.ndarray, spans: np.ndarray) -> bool:
    """Whether each span is at the start, or at zero with no large step to it or from it."""
    steps = np.append(abs(np.diff(values)), 0)
    starts, ends = spans[spans[:, 0] > 0].T
    lesser = np.minimum(steps[starts - 1], steps[ends])
    return not values[starts].any() and not (lesser > np.nansum(steps) / len(steps)).any()


def _broken(stream: Stream) -> np.ndarray:
    """The steps across which anything may have happened."""
    if stream.seconds is None:
        return stream.faults.get("missing value", np.zeros(len(stream) - 1, dtype=bool))
    steps = np.diff(stream.seconds)
    forward = steps > 0
    return ~forward | (steps > 1.5 * np.median(steps[forward])) if forward.any() else ~forward


def _frozen(
    spans: np.ndarray, column: int, x: np.ndarray, u: np.ndarray, broken: np.ndarray
) -> list[tuple[int, int]]:
    values = x[:, column]
    change = np.diff(values)
    before = np.hstack([x[:-1], u[:-1], u[1:]])  # a state may answer the input of its own row
    known = np.isfinite(before).all(1) & np.isfinite(change) & ~broken
    moving, exits = known.copy(), np.zeros_like(known)
    for start, end in spans:
        moving[max(0, start - 1) : end + 1] = False
        exits[end : end + 1] = True
    if np.count_nonzero(change[moving]) < _FEWEST_STEPS + before.shape[1]:
        return []
    # If many rests end in the same way, that is how this machine starts.
    taught = moving | (exits & known & (len(spans) > 3))
    weights = regress(before[taught], change[taught, None])[0][:, 0]
    expected = (before - before[taught].mean(0)) @ weights + change[taught].mean()
    error = np.where(known, abs(change - expected), 0)
    steps = abs(change[moving])
    large = np.quantile(steps[steps > 0], 0.99)
    resolution = np.diff(np.unique(values[~np.isnan(values)])).min()
    misfit = max(np.quantile(error[moving], 0.99), 2 * resolution, large / 1000)
    left = (change - expected)[moving]
    noise = _rms(left)
    noisy = noise > max(10 * resolution, large / 1000) and left[1:] @ left[:-1] < left @ left / 4
    stops = (0, np.nanmin(values), np.nanmax(values))

    def jumps(step: int) -> bool:
        return step < len(change) and abs(change[step]) > 1.5 * large and error[step] > 2 * misfit

    def is_frozen(start: int, end: int) -> bool:
        drift = _rms(expected[start:end][known[start:end]])  # what it should have done meanwhile
        surprise = error[end] / misfit if end < len(change) else 0  # of how it goes on
        last = abs(change[max(0, start - 2) : start])
        abrupt = np.fmax.reduce(last) > max(5 * resolution, large / 1000)
        if not abrupt and drift <= misfit and (u[start : (start + end) // 2] == u[start]).all():
            return False  # it settled
        if jumps(end) and (values[start] != 0 or jumps(start - 1)):
            return True
        if values[start] in stops or (x[start : end + 1] == 0).all(0).any():
            return False  # friction or an end stop may hold it against its input
        if drift > misfit and drift > _rms(steps) / 2 and np.ptp(u[start:end], axis=0).any():
            return True
        if abrupt and noisy and drift > noise / 4 and u[start].any():
            return True  # noise does not stop
        everything = (x[start:end] == x[end]).all() and (u[start + 1 : end] == u[end]).all()
        doubted = surprise > 1 or (everything and u[end].any())
        return bool(abrupt and (surprise > 3 or (doubted and drift > misfit / 2)))

    # Many logs begin at rest, and nothing shows how that came about.
    return [(start, end) for start, end in spans.tolist() if start and is_frozen(start, end)]


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.square(values).mean())) if len(values) else 0.0
