"""PX4 flight logs, through pyulog."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..._libraries import library, parsing
from .._clock import in_seconds
from .._names import Index, MissingColumns, Request, nearest, topics_and_fields
from .._stream import Stream, check_size, floats
from ._topics import time_field


def read(path: Path, request: Request) -> list[Stream]:
    """A stream for each topic. A second instance of `topic` is `topic_1`, as in ulog2csv."""
    options = request.options
    asked = {t.strip().lower() for n in options.signals for t, _ in topics_and_fields(n)}
    asked |= {topic for name in options.signals for topic, _ in topics_and_fields(name)}
    log = _load(path, [*asked, *(topic.rpartition("_")[0] for topic in asked)])
    fields = _fields(log)
    index = Index(list(fields))
    found = {
        name: fields[index.names[place.column]]
        for name in filter(index.has, options.signals)
        if (place := index.place(name)).element is None
    }
    missing = [name for name in options.signals if name not in found]
    if not found or (missing and request.topic is None):
        offered = [n for n in _fields(_load(path, None), aliases=False) if "_padding" not in n]
        raise MissingColumns(f"found {nearest(missing, offered)}", offered)

    topics = list({id(topic): topic for topic, _ in found.values()}.values())
    notes = []
    if lost := [dropout.duration for dropout in log.dropouts if dropout.duration]:
        notes.append(f"dropouts of the logger: {len(lost):,} ({sum(lost):,} ms in all)")
    if log.file_corruption:
        notes.append("passed over damaged parts of the file")
    clock = time_field(options, [topic.data.__contains__ for topic in topics], notes)
    streams = []
    for topic in topics:
        own = {name: field for name, (source, field) in found.items() if source is topic}
        check_size(len(topic.data["timestamp"]), len(own))
        instances = sum(other.name == topic.name for other in log.data_list)
        if instances > 1:
            notes.append(f"{topic.name} has {instances} instances; read number {topic.multi_id}")
        columns = {name: floats(topic.data[field]) for name, field in own.items()}
        times = in_seconds(topic.data[clock or "timestamp"], options.time_unit or "us")
        streams.append(Stream(topic.name, columns, *times, notes=notes, offered=index.names))
    return streams


def _load(path: Path, topics: list[str] | None) -> Any:
    pyulog = library("pyulog", "ULog files")

    def subscribe(log: Any, *message: Any) -> Any:
        # A removed topic's id may be used again. pyulog would drop its rows, or add others to them.
        # It has no public hook for that, so pyproject.toml holds it to the versions tried.
        added = pyulog.ULog._MessageAddLogged(*message)
        if added.msg_id in log._subscriptions:
            log._subscriptions[object()] = log._subscriptions.pop(added.msg_id)
        return added

    with parsing(".ulg"), path.open("rb") as file:
        log = type("ULog", (pyulog.ULog,), {"_MessageAddLogged": subscribe})(file, topics)
        if topics is None and not log.data_list:
            raise ValueError("it holds no data")
    log.data_list[:] = _whole_topics(log.data_list)
    return log


def _whole_topics(pieces: list[Any]) -> Iterator[Any]:
    """pyulog has a piece for each time that a topic was added to the log."""
    topics: dict[tuple[str, int], list[Any]] = {}
    for piece in pieces:
        if "timestamp" in piece.data:
            topics.setdefault((piece.name, piece.multi_id), []).append(piece)
    for own in topics.values():
        own.sort(key=lambda piece: piece.data["timestamp"][0])
        if len(own) > 1:
            own[0].data = {k: np.concatenate([piece.data[k] for piece in own]) for k in own[0].data}
        yield own[0]


def _fields(log: Any, aliases: bool = True) -> dict[str, tuple[Any, str]]:
    """The topic and the field that each name stands for. A topic's own name comes first."""
    topics = log.data_list
    labels = {f"{t.name}_{t.multi_id}": t for t in topics if aliases or t.multi_id}
    labels |= {topic.name: topic for topic in topics if not topic.multi_id}
    return {f"{label}.{field}": (t, field) for label, t in labels.items() for field in t.data}
