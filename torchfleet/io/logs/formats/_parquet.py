"""Parquet files, through pyarrow. Only the columns asked for are read."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd

from ..._libraries import library, parsing
from .._cells import Table, to_stream
from .._names import Request
from .._stream import Stream, check_size
from ._frame import timed_by_index

_Leaf = tuple[str, ...]  # a column, and the fields of structs within it


def read(path: Path, request: Request) -> list[Stream]:
    """The fields of a struct are `column.field`, and the entries of a list `column[0]`."""
    parquet, compute = (library(f"pyarrow.{part}", "Parquet") for part in ("parquet", "compute"))
    with parsing(".parquet"), parquet.ParquetFile(path) as file:
        schema, metadata = file.schema_arrow, file.metadata
        leaves, values = list(_leaves(schema)), _value_counts(metadata)
        times = [
            (f.name,) for f in schema if str(f.type).startswith(("timestamp", "duration", "date"))
        ]
    names = [".".join(leaf) for leaf in leaves]
    index = _index(schema, metadata.num_rows)
    added = [(name, level) for name, level in index if name not in names]
    names += [name for name, _ in added]
    columns = [*leaves, *(level for _, level in added)]
    notes: list[str] = []
    if len(index) == 1 and index[0][1] in times:
        request = timed_by_index(index[0][0], names, request, notes)
    places = request.require(names)
    check_size(metadata.num_rows, len(places))

    def cells(column: int) -> pd.Series:
        leaf = columns[column]
        if isinstance(leaf, range):
            return pd.Series(leaf)
        name = ".".join(leaf)
        own = (count for key, count in values.items() if f"{key}.".startswith(f"{name}."))
        check_size(1, sum(own))  # lists hold more values than there are rows
        with parsing(".parquet"), parquet.ParquetFile(path, metadata=metadata) as file:
            array = file.read([name], use_threads=False).column(leaf[0])
            series = (compute.struct_field(array, leaf[1:]) if leaf[1:] else array).to_pandas()
        return series.infer_objects()

    return [to_stream(Table(path.name, names, places, cells, notes), request)]


def _index(schema: Any, rows: int) -> list[tuple[str, _Leaf | range]]:
    """The levels of the index that pandas saved. It stores even steps as a range, not a column."""
    levels: list[tuple[str, _Leaf | range]] = []
    with suppress(TypeError, KeyError, ValueError):  # another program wrote the file
        labels = {each["field_name"]: each["name"] for each in schema.pandas_metadata["columns"]}
        for level in schema.pandas_metadata["index_columns"]:
            if level in schema.names:
                levels.append((str(labels[level] or "index"), (level,)))
            elif len(steps := range(level["start"], level["stop"], level["step"])) == rows:
                levels += [(str(level["name"]), steps)] if level["name"] else []
    return levels


def _leaves(fields: Any, above: _Leaf = ()) -> Iterator[_Leaf]:
    for field in fields:
        if str(field.type).startswith("struct<"):
            yield from _leaves(field.type, (*above, field.name))
        else:
            yield (*above, field.name)


def _value_counts(metadata: Any) -> dict[str, int]:
    counts: dict[str, int] = {}
    for group in map(metadata.row_group, range(metadata.num_row_groups)):
        for chunk in map(group.column, range(group.num_columns)):
            counts[chunk.path_in_schema] = counts.get(chunk.path_in_schema, 0) + chunk.num_values
    return counts
