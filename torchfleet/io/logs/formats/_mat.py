"""MATLAB files of any version: vectors, the columns of matrices, and the fields of structs."""

import math
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...._base._limits import MAX_NUMBERS, check_numbers
from ..._matlab import list_variables, load_variables
from .._cells import Table, to_stream
from .._names import Index, MissingColumns, Place, Request, plain
from .._stream import Stream

_OBJECTS = "; tables and other objects are not read, so save them with table2struct or parquetwrite"
_SMALL = 10**6  # numbers in a variable that is read only to list its fields
_Shapes = Mapping[str, tuple[int, ...]]


def read(path: Path, request: Request) -> list[Stream]:
    """A stream for each time vector. A struct may have its own, under the name given as `time`."""
    options = request.options
    shapes = {name: shape for name, shape, _ in list_variables(path) if name[:2] != "__"}
    if all(name.isdecimal() for name in options.columns):
        return [_by_position(path, shapes, request)]
    words = {word for name in options.columns for word in _words(name)}

    def wanted(field: str) -> bool:
        return words.issuperset(_words(field))

    asked = {plain(n[: end.start()]) for n in options.columns for end in re.finditer(r"[.\[]|$", n)}
    held = _arrays(path, {n: shape for n, shape in shapes.items() if plain(n) in asked}, wanted)
    arrays = {name: array for name, array in held.items() if array.size}
    names, index = list(arrays), Index(list(arrays))

    clocks: dict[str | None, list[str]] = {}
    for name in filter(index.has, options.signals):
        clock = _clock_of(names[index.place(name).column], options.time, arrays, index)
        clocks.setdefault(clock, []).append(name)
    found = sum(map(len, clocks.values()))
    enough = found == len(options.signals) or (found and request.topic is not None)
    if not enough or not all(index.has(n) for n in (*clocks, options.agent) if n is not None):
        # What was asked for and gave no column is empty, or holds something else.
        offered = [*names, *(name for name in _offered(path, shapes) if plain(name) not in asked)]
        raise MissingColumns(f"found {request.lacking(offered)}{_OBJECTS}", offered)

    streams = []
    for clock, signals in clocks.items():
        spelled = {name: name for name in signals} | {
            options.time: clock,
            options.agent: options.agent,
        }
        places = {key: index.place(name) for key, name in spelled.items() if key and name}
        lengths = [arrays[names[place.column]].shape for place in places.values()]
        rows = next((shape[0] for shape in lengths if len(shape) == 1), max(lengths[0]))
        columns = [
            _column(key, arrays[names[i]], entry, rows) for key, (i, entry) in places.items()
        ]
        labels = [names[place.column] for place in places.values()]
        own = {key: Place(i) for i, key in enumerate(places)}
        stream = to_stream(Table(clock or path.name, labels, own, columns.__getitem__), request)
        stream.others = partial(_others, path, shapes, asked, rows)
        streams.append(replace(stream, offered=list(held)))
    return streams


def _words(name: str) -> list[str]:
    return re.split(r"[.\[\]]", plain(name))


def _arrays(
    path: Path, shapes: _Shapes, wanted: Callable[[str], bool] = lambda field: True
) -> dict[str, np.ndarray]:
    for name, shape in shapes.items():
        check_numbers(name, *shape)
    values = load_variables(path, list(shapes), wanted)
    return {key: array for name, value in values.items() for key, array in _flatten(name, value)}


def _offered(path: Path, shapes: _Shapes) -> list[str]:
    """The names to suggest. A large variable gives them without its values."""
    small = [name for name, shape in shapes.items() if math.prod(shape) < _SMALL]
    values = load_variables(path, small, most=_SMALL)
    values |= load_variables(path, set(small) - values.keys(), lambda field: False, _SMALL)
    fields = [key for name, value in values.items() for key, _ in _flatten(name, value)]
    return [*fields, *shapes.keys() - values.keys()]


def _flatten(name: str, value: Any) -> Iterator[tuple[str, np.ndarray]]:
    """The vectors and matrices within a value, each under its path."""
    if not isinstance(value, np.ndarray) or (value.dtype.kind == "V" and not value.dtype.names):
        return
    if not value.size:
        yield name, value
    elif value.dtype.names:
        for field in value.dtype.names:
            if value.size == 1:
                yield from _flatten(f"{name}.{field}", value[field].item())
            elif (column := _one_each(value[field])) is not None:
                yield f"{name}.{field}", column
            else:
                for i, item in enumerate(value[field].ravel("F")):
                    yield from _flatten(f"{name}[{i}].{field}", item)
    elif value.dtype != object:
        if (array := np.atleast_1d(value.squeeze())).ndim <= 2:
            yield name, array.astype(array.dtype.newbyteorder("="), copy=False)
    elif (column := _one_each(value)) is not None:
        yield name, column
    else:
        for i, item in enumerate(value.ravel("F")):
            yield from _flatten(f"{name}[{i}]", item)


def _one_each(cells: np.ndarray) -> np.ndarray | None:
    """A column, if each cell holds one value or none."""
    items = list(cells.ravel("F"))
    if all(type(i) is np.ndarray and i.size <= 1 and i.dtype.kind in "biufU" for i in items):
        return pd.Series([item.item() if item.size else None for item in items]).to_numpy()
    return None


def _clock_of(
    name: str, time: str | None, arrays: dict[str, np.ndarray], index: Index
) -> str | None:
    """The nearest time vector around `name`. An exact spelling comes first, then its length."""
    if time is None:
        return None
    outer = [name[: dot.start()] for dot in re.finditer(r"\.", name)][::-1]
    fields = time, time.rpartition(".")[2]
    clocks = [*(f"{struct}.{field}" for struct in outer for field in fields), time]

    def misfit(clock: str) -> tuple[bool, bool]:
        spelled = index.names[index.place(clock).column]
        return not clock.startswith(spelled), max(arrays[spelled].shape) not in arrays[name].shape

    return min(filter(index.has, clocks), key=misfit, default=time)


def _column(name: str, array: np.ndarray, entry: int | None, rows: int) -> pd.Series:
    """A matrix has a row for each time, or else a column."""
    matrix = array.reshape(len(array), -1)
    matrix = matrix.T if len(matrix) != rows and matrix.shape[1] == rows else matrix
    count = matrix.shape[1]
    if (entry is None and count > 1) or (entry or 0) >= count:
        stem = name.rpartition("[")[0] or name
        raise ValueError(
            f"{name!r}: expected one column, found a matrix of {count}; ask for '{stem}[0]' to "
            f"'{stem}[{count - 1}]'"
        )
    return pd.Series(matrix[:, entry or 0])


def _by_position(path: Path, shapes: _Shapes, request: Request) -> Stream:
    matrices = {n: shape for n, shape in shapes.items() if len(shape) == 2 and min(shape) > 1}
    arrays = _arrays(path, matrices) if len(matrices) == 1 else {}
    if len(arrays) != 1:
        raise MissingColumns(
            f"expected one matrix for positions to count in, found {len(matrices)}; ask for "
            "columns such as 'name[0]'"
        )
    (matrix,) = arrays.values()
    matrix = matrix if len(matrix) >= matrix.shape[1] else matrix.T
    names = [f"column {i + 1}" for i in range(matrix.shape[1])]
    table = Table(path.name, names, request.require(names), lambda i: pd.Series(matrix[:, i]))
    return to_stream(table, request)


def _others(
    path: Path, shapes: _Shapes, asked: set[str], rows: int
) -> Iterator[tuple[str, np.ndarray]]:
    names = [n for n, shape in shapes.items() if math.prod(shape) == rows and plain(n) not in asked]
    for name, value in load_variables(path, names, most=MAX_NUMBERS).items():
        yield from ((key, array) for key, array in _flatten(name, value) if array.shape == (rows,))
