"""Sort files and DataFrames into recordings, and read the streams of each."""

import os
import re
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from .._libraries import MissingLibrary
from ._names import MissingColumns, Request, nearest, plain, topics_and_fields
from ._options import LogOptions
from ._paths import find_logs
from ._report import printable
from ._stream import Stream
from .formats import exported_fields, read_file

MAX_LOGS = 1_000_000


@dataclass
class Recording:
    """What is read together.

    Attributes:
        parts: the path or DataFrame under each name.
        joined: whether each part may hold only some of the columns.
        optional: whether it was found beside text tables, and so may be no log at all.
        unread: the other topics of an exported flight log, to suggest names from.
    """

    name: str
    parts: dict[str, Any] = field(default_factory=dict)
    joined: bool = False
    optional: bool = False
    unread: dict[str, Path] = field(default_factory=dict)


@dataclass
class Log:
    """The streams of one machine."""

    name: str
    streams: list[Stream]


def find_recordings(source: Any, options: LogOptions) -> list[Recording]:
    """In the order given, and sorted within each folder or pattern."""
    found: list[Recording] = []
    for recording in _each(source):
        found.append(recording)
        if len(found) > MAX_LOGS:
            raise ValueError(f"source paths: expected at most {MAX_LOGS:,} logs, found more")
    if not found:
        raise ValueError("source paths: expected at least one file, folder or pattern, found none")
    return _exports(found, options) if options.join is None else _joined(found, options.join)


def read_recording(recording: Recording, options: LogOptions) -> list[Log]:
    """One log, or one for each sheet of a workbook that holds all the columns."""
    streams: list[Stream] = []
    lacking: dict[str, MissingColumns] = {}
    siblings = frozenset(plain(Path(name).stem) for name in recording.parts)
    for name, part in recording.parts.items():
        request = Request(options, Path(name).stem if recording.joined else None, siblings)
        with naming(name):
            try:
                streams += _read_part(name, part, request)
            except MissingColumns as error:
                if not recording.joined:
                    raise ValueError(f"{error}{_elsewhere(part, error, options)}") from None
                lacking[name] = error
    held = {name for stream in streams for name in stream.columns}
    if missing := [name for name in options.signals if name not in held]:
        offered = [name for stream in streams for name in stream.offered]
        for name, lack in lacking.items():
            if set(missing) & set(lack.offered):  # so it lacks the time or the agent
                raise ValueError(f"{printable(name)}: {lack}")
            offered += lack.offered
        offered += [
            f"{t}.{f}" for t, path in recording.unread.items() for f in exported_fields(path)
        ]
        raise ValueError(f"{printable(recording.name)}: found {nearest(missing, offered)}")
    if lacking:
        listed = ", ".join(Path(name).name for name in list(lacking)[:3])
        streams[0].notes.append(f"files with none of the columns: {len(lacking):,} ({listed})")
    whole = all(len(stream.columns) == len(options.signals) for stream in streams)
    if whole and len(streams) > 1 and not recording.joined:
        return [Log(f"{recording.name} [{stream.name}]", [stream]) for stream in streams]
    return [Log(recording.name, _without_near_names(streams))]


def _without_near_names(streams: list[Stream]) -> list[Stream]:
    """`V` does not stand for `v` at times at which another file has `v` itself."""

    def span(stream: Stream) -> np.ndarray:
        return float(stream.origin) + np.array([np.nanmin(stream.clock), np.nanmax(stream.clock)])

    timed = [stream for stream in streams if stream.seconds is not None]
    for stream in timed:
        for name in [name for name in stream.columns if name not in stream.offered]:
            exact = (span(s) for s in timed if name in s.columns and name in s.offered)
            if any(start < span(stream)[1] and span(stream)[0] < end for start, end in exact):
                del stream.columns[name]
    return [stream for stream in streams if stream.columns]


def _elsewhere(part: Any, error: MissingColumns, options: LogOptions) -> str:
    if isinstance(part, Path) and exported_fields(part):
        return "; to read the files of ulog2csv as one log, ask for topic.field"
    some = 0 < len(set(options.signals) & set(error.offered)) < len(options.signals)
    return "; if it is in another file, set join" if some and options.time else ""


@contextmanager
def naming(name: str) -> Iterator[None]:
    """Put `name` before the message of a ValueError."""
    try:
        yield
    except ValueError as error:
        kind = MissingLibrary if isinstance(error, MissingLibrary) else ValueError
        raise kind(f"{printable(name)}: {error}") from None


def _read_part(name: str, part: Any, request: Request) -> list[Stream]:
    if isinstance(part, Path):
        return read_file(part, request)
    from .formats._frame import read

    return read(name, part, request)


def _is_frame(value: Any) -> bool:
    return "pandas" in sys.modules and isinstance(value, sys.modules["pandas"].DataFrame)


def _each(source: Any) -> Iterator[Recording]:
    if isinstance(source, Mapping):
        for key, frame in source.items():
            if not _is_frame(frame):
                kind = type(frame).__name__
                raise ValueError(f"source[{key!r}]: expected a DataFrame, found a {kind}")
            yield Recording(str(key), {str(key): frame})
        return
    one = _is_frame(source) or isinstance(source, str | bytes) or not isinstance(source, Iterable)
    for number, entry in enumerate([source] if one else source, 1):
        if _is_frame(entry):
            yield Recording(f"DataFrame {number}", {f"DataFrame {number}": entry})
        elif isinstance(entry, str | os.PathLike) and os.fspath(entry):
            for path, optional in find_logs(os.fspath(entry)):
                yield Recording(str(path), {str(path): path}, optional=optional)
        else:
            raise ValueError(
                "source paths: expected a file, a folder, a pattern or a DataFrame, found "
                f"{repr(entry)[:60]}"
            )


def _joined(found: list[Recording], join: str | re.Pattern[str]) -> list[Recording]:
    matches = [(each, re.search(join, each.name)) for each in found]
    for each, match in matches:
        if match is None and not each.optional:
            raise ValueError(
                f"join: expected {join!r} to match every path, found {printable(each.name)}"
            )
    matched = [(each, match) for each, match in matches if match]
    # A pattern such as (robot\d)_.* gives no two files one match, but says what they share.
    alone = len({match[0] for _, match in matched}) == len(matched)
    groups: dict[str, Recording] = {}
    for each, match in matched:
        key = (alone and match.re.groups and match[1]) or match[0]
        groups.setdefault(key, Recording(key, joined=True)).parts |= each.parts
    for key, group in groups.items():
        count = len(group.parts)
        group.name = f"{key or 'all'} ({count:,} joined)" if count > 1 else next(iter(group.parts))
    return list(groups.values())


def _exports(found: list[Recording], options: LogOptions) -> list[Recording]:
    """`ulog2csv` writes LOG_TOPIC_INSTANCE.csv. Where names are `topic.field`, join each LOG."""
    asked = [pair for name in options.signals for pair in topics_and_fields(name)]
    groups: dict[str, Recording] = {}
    for each in found if asked else ():
        for topic, column in asked:
            match = re.fullmatch(rf"(.+)_{re.escape(topic)}(_0)?\.csv", each.name)
            if match and column in exported_fields(Path(each.name)):
                new = Recording(f"{match[1]}_*.csv", joined=True)
                groups.setdefault(match[1], new).parts |= each.parts
    if not groups:
        return found
    for log, group in groups.items():
        # By its name, LOG_airspeed_wind_0.csv may also be the topic `wind` of a log LOG_airspeed.
        whole = (groups.get(log[:i], group) for i, mark in enumerate(log) if mark == "_")
        group.optional = any(len(other.parts) > len(group.parts) for other in whole)
    names = {each.name for each in found}
    kept = []
    for each in found:
        exported = re.fullmatch(r".+_\d+\.csv", each.name)
        ends = [i for i, mark in enumerate(each.name) if mark == "_"] if exported else []
        logs = [each.name[:i] for i in ends if each.name[:i] in groups]
        if not logs:
            kept.append(replace(each, optional=False) if each.name[:-4] in groups else each)
        for log in logs:
            groups[log].unread[each.name[len(log) + 1 : -4].removesuffix("_0")] = Path(each.name)
        # The flight log itself may lie beside what was exported from it.
        kept += [
            groups[log]
            for log in logs
            if each.name == next(iter(groups[log].parts)) and f"{log}.ulg" not in names
        ]
    return kept
