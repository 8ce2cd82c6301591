"""ROS 1 bags, ROS 2 bags and ROS 2's MCAP files. ROS itself is not needed."""

from array import array
from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import dataclass, field
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from .._clock import find_unit, in_seconds
from .._names import Index, MissingColumns, Request, nearest, plain, topics_and_fields
from .._stream import Stream, check_size, floats
from ._ros_bag import Bag
from ._ros_fields import ENTRY, FieldPath, Kind, nanoseconds, with_entry
from ._topics import time_field

_SAME_CLOCK = 10**9  # ns by which a stamp may usually differ from the time of its recording
_AHEAD = 0.1  # the share of a step by which a stamp may harmlessly come after that time

_Numbers = dict[str, tuple[str, str, dict[str, Kind]]]  # by name: topic, path, its message's paths


@dataclass
class _Signal:
    """A name that was asked for, with a row for each message that is about it."""

    name: str
    topic: str
    key: str
    kinds: dict[str, Kind]
    path: FieldPath
    clock: FieldPath | None = None
    values: array = field(default_factory=lambda: array("d"))
    recorded: array = field(default_factory=lambda: array("q"))
    stamps: array = field(default_factory=lambda: array("q"))  # "d" if the clock is a number

    def add(self, message: Any, recorded: int) -> None:
        if (found := self.path.follow(message)) is None:
            return
        value, stamp = found
        if self.clock is not None:
            time, _ = self.clock.follow(message) or (None, 0)
            if time is None:
                return
            stamp = time if self.stamps.typecode == "d" else nanoseconds(time)
        self.values.append(np.nan if value is None else value)
        self.recorded.append(recorded)
        self.stamps.append(stamp)

    def check(self) -> None:
        """Refuse a position that holds different things, and a column with no number."""
        for number, entry in enumerate(self.path.entries):
            if isinstance(entry.key, int) and len(entry.seen) > 1:
                names = list(entry.seen)
                raise ValueError(
                    f"{self.name!r}: expected the same entry in every message, found "
                    f"{', '.join(map(repr, names[:5]))}{' and more' * (len(names) > 5)}; ask for "
                    f"one by its name, as in {with_entry(self.name, number, names[0])!r}"
                )
        if not np.isfinite(self.values).any():
            raise ValueError(f"column {self.name!r}: expected numbers, found no values")

    def alternatives(self) -> list[str]:
        """The name, with each entry that was seen in place of one that was not."""
        entries = enumerate(self.path.entries)
        named = [(number, entry) for number, entry in entries if isinstance(entry.key, str)]
        return [with_entry(self.name, n, seen) for n, entry in named for seen in entry.seen]


def read(path: Path, request: Request) -> list[Stream]:
    """A stream for each topic. Names are like `/imu.angular_velocity.z` or `/arm.effort[elbow]`."""
    options = request.options
    notes: list[str] = []
    with ExitStack() as stack:
        bag = Bag(path, stack)
        asked = {_bare(t) for name in options.signals for t, _ in topics_and_fields(name)}
        numbers = _numbers(bag, (c for c in bag.connections if _bare(c.topic) in asked))
        signals, offered = _find(options.signals, numbers), list(numbers)
        _require(bag, signals, request, [])
        clock = time_field(options, [each.kinds.__contains__ for each in signals], notes)
        numbered = any(each.kinds.get(clock or "") == "number" for each in signals)
        if clock is not None:
            for signal in signals:
                signal.clock = FieldPath(clock, clock, signal.kinds)
                signal.stamps = array("d" if numbered else "q")
        _gather(bag, signals)
        others = [name for each in signals if not each.values for name in each.alternatives()]
        signals = [signal for signal in signals if signal.values]
        _require(bag, signals, request, others)
    for signal in signals:
        signal.check()

    groups = _by_rows(signals)
    stamps = {name: np.asarray(group[0].stamps) for name, group in groups.items()}
    if clock is None:
        recorded = {name: np.asarray(group[0].recorded) for name, group in groups.items()}
        stamps = _clocks(stamps, recorded, notes)
    streams = []
    for name, group in groups.items():
        if numbered:
            unit = options.time_unit or find_unit(stamps[name], [clock or ""], None, notes)
            times = in_seconds(stamps[name], unit)
        else:
            first = int(stamps[name].min())
            times = (stamps[name] - first) * 1e-9, Fraction(first, 10**9)
        columns = {signal.name: floats(np.asarray(signal.values)) for signal in group}
        streams.append(Stream(name, columns, *times, notes=notes, offered=others + offered))
    return streams


def _bare(topic: str) -> str:
    return plain(topic).lstrip("/")


def _numbers(bag: Bag, connections: Iterable[Any]) -> _Numbers:
    described = [(c.topic, kind.kinds) for c in connections if (kind := bag.message_type(c))]
    return {
        f"{topic}.{key}": (topic, key, kinds)
        for topic, kinds in described
        for key, kind in kinds.items()
        if kind == "number"
    }


def _find(names: Iterable[str], numbers: _Numbers) -> list[_Signal]:
    index, signals = Index(list(numbers)), []
    for name in names:
        general = ENTRY.sub("[0]", name).strip()
        spellings = filter(index.has, (general, f"/{general}", general.lstrip("/")))
        place = next(map(index.place, spellings), None) if "." in general else None
        if place is not None and place.element is None:
            topic, key, kinds = numbers[index.names[place.column]]
            signals.append(_Signal(name, topic, key, kinds, FieldPath(name, key, kinds)))
    return signals


def _require(bag: Bag, signals: list[_Signal], request: Request, others: list[str]) -> None:
    """Say what is missing, unless the files that the bag is joined with may have it."""
    found = {signal.name for signal in signals}
    missing = [name for name in request.options.signals if name not in found]
    if not found or (missing and request.topic is None):
        offered = [*others, *_numbers(bag, bag.connections)]
        unknown = sorted({c.topic for c in bag.connections if not bag.message_type(c)})
        hint = f"; the bag does not describe the messages of {', '.join(unknown[:5])}"
        raise MissingColumns(f"found {nearest(missing, offered)}{hint * bool(unknown)}", offered)


def _gather(bag: Bag, signals: list[_Signal]) -> None:
    topics: dict[str, list[_Signal]] = {}
    for signal in signals:
        topics.setdefault(signal.topic, []).append(signal)
    connections = [c for c in bag.connections if c.topic in topics]
    for topic, own in topics.items():
        check_size(sum(c.msgcount for c in connections if c.topic == topic), len(own))
    heard = set()
    with bag.messages(connections) as messages:
        for connection, recorded, raw in messages:
            heard.add(connection.topic)
            if kind := bag.message_type(connection):
                message = kind.decode(raw)
                for signal in topics[connection.topic]:
                    if signal.key in kind.kinds:
                        signal.add(message, recorded)
    if silent := topics.keys() - heard:
        raise ValueError(f"topic {min(silent)!r}: expected messages, found none")


def _by_rows(signals: list[_Signal]) -> dict[str, list[_Signal]]:
    """A group for each topic, or several if different messages of it are about different names."""
    groups: list[list[_Signal]] = []
    for signal in signals:
        rows = signal.topic, signal.recorded, signal.stamps
        same = [g for g in groups if (g[0].topic, g[0].recorded, g[0].stamps) == rows]
        if same:
            same[0].append(signal)
        else:
            groups.append([signal])
    topics = [group[0].topic for group in groups]
    return {g[0].topic if topics.count(g[0].topic) == 1 else g[0].name: g for g in groups}


def _clocks(
    stamps: dict[str, np.ndarray], recorded: dict[str, np.ndarray], notes: list[str]
) -> dict[str, np.ndarray]:
    """Stamps tell when a value was measured, but may be unset or on a clock of their own."""
    lags = {
        name: float(np.median(recorded[name] - times))
        for name, times in stamps.items()
        if len(times) > 1 and (np.diff(times) > 0).mean() > 0.5
    }
    # Stamps that are all nearer to each other than to the recorder's clock share one.
    spread = np.ptp(list(lags.values())) if len(lags) == len(stamps) else np.inf
    if spread < min([_SAME_CLOCK, *map(abs, lags.values())]):
        return stamps
    sound = {name: stamps[name] for name, lag in lags.items() if abs(lag) < _SAME_CLOCK}
    for name, times in sound.items():
        lag, step = lags[name], np.median(np.diff(times))
        if lag < -_AHEAD * step:  # nothing is recorded before it is measured
            sound[name] = times + round(lag)
            notes.append(f"stamps of {name} moved back {-lag / 1e9:.3g} s, to their recording")
        elif lag > step:
            notes.append(f"{name} timed by its stamps, {lag / 1e9:.3g} s before their recording")
    if unsound := sorted(stamps.keys() - sound.keys()):
        notes.append(f"{', '.join(unsound)} timed by when it was recorded")
    return recorded | sound
