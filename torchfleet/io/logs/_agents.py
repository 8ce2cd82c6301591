"""Several machines in one table: sort them out, or notice that nobody did."""

import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress

import numpy as np

from ..._base._limits import check_numbers
from ._names import plain
from ._options import LogOptions
from ._sources import MAX_LOGS, Log, naming
from ._stream import Stream

_REPEATS = re.compile(  # names of columns that count the recordings of one machine
    r"(run|trial|episode|lap|test|cycle|experiment|session|segment|date|day|traj\w*)[\W_]*(id|no)?"
)
_MOST_IN_TURN = 16  # machines whose rows are noticed to alternate while the time goes forward


def by_agent(logs: Iterable[Log], options: LogOptions) -> list[Log]:
    """A log for each value of the agent column, in its sorted order, over all files not joined."""
    machines: dict[tuple[int, str], list[Stream]] = {}
    files: dict[tuple[int, str], dict[str, None]] = {}
    rows = 0
    for number, log in enumerate(logs):
        for stream in log.streams:
            rows += len(stream)
            check_numbers("source (all logs together)", rows, len(stream.columns))
            with naming(log.name):
                for label, part in _split(stream, options):
                    key = (0 if options.join is None else number, label)
                    machines.setdefault(key, []).append(part)
                    files.setdefault(key, {})[log.name] = None
    order = _order({label for _, label in machines})
    found = []
    spellings: dict[str, str] = {}
    for key in sorted(machines, key=lambda key: (key[0], order[key[1]])):
        if (alike := spellings.setdefault(plain(key[1]), key[1])) != key[1]:
            machines[key][0].notes.append(f"taken for another machine than {alike!r}")
        first, *others = files[key]
        more = f" and {len(others):,} more" * bool(others)
        found.append(Log(f"{first}{more} [{options.agent}={key[1]}]", machines[key]))
    return found


def _split(stream: Stream, options: LogOptions) -> Iterator[tuple[str, Stream]]:
    assert stream.agents is not None
    codes, labels = _factorize(stream.agents)
    counts = np.bincount(codes)
    values = sum(map(bool, labels))
    lone = next(filter(None, labels[counts == 1]), None)
    labels = np.where(counts > 1, labels, "")  # one row alone is a damaged label
    if values > min(MAX_LOGS, len(codes) / 2) or not any(labels):
        raise ValueError(
            f"agent: expected {options.agent!r} to name machines with several rows each, found "
            f"{values:,} values in {len(codes):,} rows"
        )
    if unnamed := int(counts[labels == ""].sum()):
        example = f" ({lone[:40]!r})" if lone else ""
        stream.notes.append(
            f"rows whose {options.agent!r} is empty or unique: {unnamed:,}{example}"
        )
    # Without times, only a row's place shows that it was this machine's.
    lost = np.cumsum((labels == "")[codes])
    for label, rows in zip(labels, _groups(codes), strict=True):
        if label:
            part = stream.take(rows)
            if stream.seconds is None and unnamed:
                part.faults["missing value"] = np.diff(lost[rows]) > 0
            yield label, part


def _order(labels: set[str]) -> dict[str, int]:
    ordered = sorted(labels)
    with suppress(ValueError):
        ordered = sorted(ordered, key=float)
    return {label: place for place, label in enumerate(ordered)}


def _factorize(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    import pandas as pd

    return pd.factorize(values, use_na_sentinel=False)


def _groups(codes: np.ndarray) -> list[np.ndarray]:
    """The rows that have each code."""
    return np.split(np.argsort(codes, kind="stable"), np.bincount(codes).cumsum()[:-1])


def check_one_machine(stream: Stream) -> None:
    """Refuse a table whose times go over the same span again for each value of another column."""
    # By the rows of one signal, since different signals may well share their times.
    values = next(iter(stream.columns.values()))
    rows = ~np.isnan(values)
    if stream.others is None or np.count_nonzero(rows) < 6:
        return
    signal, seconds = values[rows], np.arange(len(rows)) if stream.seconds is None else stream.clock
    steps = np.diff(seconds := seconds[rows])
    forward = steps[steps > 0]
    restarts = int((steps < -2 * forward.mean()).sum()) if len(forward) else 0
    overlaps = restarts > 0 or (steps <= 0).mean() > 0.25
    if not overlaps and not _alternates(signal[:1000]):
        return
    found = []
    for name, codes, labels in _other_labels(stream.others, rows):
        if 2 <= len(labels) <= len(codes) / 3 and (
            _sorts_times(codes, seconds, restarts) if overlaps else _smooths(codes, signal)
        ):
            setting = labels.dtype.kind == "f" and bool((labels % 1 > 0).any())
            found.append((setting or bool(_REPEATS.fullmatch(name.lower())), name, len(labels)))
    if found:
        one_machine, name, count = min(found, key=lambda each: each[0])
        remedy = f"if it tells machines apart, set agent={name!r} (--agent)"
        if overlaps and not one_machine:
            raise ValueError(
                f"expected one machine, found the same times for each of {count:,} values of "
                f"column {name!r}; {remedy}, and if not, screen=False (--no-screen)"
            )
        stream.notes.append(f"the rows fall into {count:,} series by column {name!r}; {remedy}")


def _other_labels(
    others: Callable[[], Iterable[tuple[str, np.ndarray]]], rows: np.ndarray
) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """A column that nobody asked for must neither fail the read nor hide the columns after it."""
    with suppress(ValueError):
        for name, values in others():
            with suppress(TypeError):  # such as lists
                yield name, *_factorize(values[rows])


def _sorts_times(codes: np.ndarray, seconds: np.ndarray, restarts: int) -> bool:
    """Whether each group's times increase, while the groups lie side by side in time."""
    codes, seconds = codes[~np.isnan(seconds)], seconds[~np.isnan(seconds)]
    times = [seconds[rows] for rows in _groups(codes) if len(rows) > 1]
    faults = sum(int((np.diff(each) <= 0).sum()) for each in times)
    if not times or faults > max(0.1 * (np.diff(seconds) <= 0).sum(), 0.002 * len(seconds)):
        return False
    side_by_side = sum(map(np.ptp, times)) / (np.ptp(seconds) or np.inf)
    if np.count_nonzero(np.diff(codes)) > 2 * len(times):  # the rows take turns
        return bool(side_by_side > max(1.2, len(times) / 4))
    again = sum(int((np.diff(each) < -np.ptp(each) / 4).sum()) for each in times)
    return bool(side_by_side > 1.1 and len(times) <= 2 * restarts + 1 and again < restarts)


def _alternates(state: np.ndarray) -> bool:
    """Whether rows are much more like those a few places away than like their neighbours."""
    lags = range(1, min(_MOST_IN_TURN, len(state) // 3) + 1)
    apart = [abs(state[lag:] - state[:-lag]).mean() for lag in lags]
    return len(apart) > 1 and min(apart[1:]) < apart[0] / 2


def _smooths(codes: np.ndarray, state: np.ndarray) -> bool:
    if codes.max() >= _MOST_IN_TURN:
        return False
    within = sum(np.sum(abs(np.diff(state[rows]))) for rows in _groups(codes))
    return bool(within < np.sum(abs(np.diff(state))) / 2)
