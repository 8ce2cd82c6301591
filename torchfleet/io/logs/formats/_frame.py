"""pandas DataFrames."""

from dataclasses import replace

import pandas as pd

from .._cells import Table, to_stream
from .._names import Request
from .._stream import Stream


def read(name: str, frame: pd.DataFrame, request: Request) -> list[Stream]:
    """The levels of the index count as further columns, and one of times is the default clock."""
    names = [
        ".".join(filter(None, map(str, label))) if isinstance(label, tuple) else str(label)
        for label in frame.columns
    ]
    width = len(names)
    levels = [i for i, label in enumerate(frame.index.names) if str(label) not in names]
    names += [str(frame.index.names[i] or "index") for i in levels]
    notes: list[str] = []
    if frame.index.dtype.kind in "mM":
        request = timed_by_index(str(frame.index.name or "index"), names, request, notes)

    def cells(column: int) -> pd.Series:
        if column >= width:
            return pd.Series(frame.index.get_level_values(levels[column - width]))
        values = frame.iloc[:, column].reset_index(drop=True)
        return values.infer_objects() if values.dtype == object else values

    return [to_stream(Table(name, names, request.require(names), cells, notes), request)]


def timed_by_index(name: str, names: list[str], request: Request, notes: list[str]) -> Request:
    """`request`, with the index called `name` as its time unless it has another."""
    options = request.options
    if options.time is not None or name in options.columns or names.count(name) > 1:
        return request
    notes.append("time taken from the index")
    return replace(request, options=replace(options, time=name))
