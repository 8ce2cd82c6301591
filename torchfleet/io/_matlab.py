"""Read the variables of a MATLAB file of any version, in the form that SciPy gives them."""

import math
from collections.abc import Callable, Collection
from contextlib import ExitStack
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import scipy.io
import scipy.sparse

from .._base._limits import MAX_NUMBERS
from . import _matlab5
from ._libraries import Refused, library, parsing
from ._matlab5 import Variable

_NODE = 100  # the numbers that a cell or a field counts as, for the time that it takes


def list_variables(path: Path) -> list[Variable]:
    """What the file holds, without reading it. Objects such as tables are left out."""
    with path.open("rb") as file:
        version = _version(file)
        if version < 2:
            with parsing(".mat"):
                if version == 0:
                    return scipy.io.whosmat(file)
                return [variable for _, variable in _matlab5.variables(file)]
    h5py = library("h5py", "MATLAB files of version 7.3")
    with parsing(".mat"), h5py.File(path, "r") as root:
        nodes = _members(root, h5py).items()
        return [(name, _shape(node), _class(node)) for name, node in nodes if not _is_object(node)]


def load_variables(
    path: Path,
    names: Collection[str],
    wanted: Callable[[str], bool] = lambda field: True,
    most: int | None = None,
) -> dict[str, Any]:
    """Those of `names` that the file holds. Cells are arrays of objects, and structs records.

    A field that is neither `wanted` nor a struct is left empty, and is not read. Given `most`,
    variables that hold more numbers or cannot be read are left out, and not refused.
    """
    with path.open("rb") as file, ExitStack() as stack:
        version = _version(file)
        h5py = library("h5py", "MATLAB files of version 7.3") if version == 2 else None
        with parsing(".mat"):
            if version == 0:
                values = scipy.io.loadmat(file, variable_names=list(names))
                return {name: values[name] for name in names if name in values}
            if h5py:
                places = _members(stack.enter_context(h5py.File(path, "r")), h5py)
            else:
                places = {name: start for start, (name, _, _) in _matlab5.variables(file)}
        values = {}
        for name in filter(places.__contains__, names):
            count = _counter(name, min(most or MAX_NUMBERS, MAX_NUMBERS))
            try:
                with parsing(".mat"):
                    if h5py:
                        values[name] = _Loader(name, h5py, wanted, count).load(places[name])
                    else:
                        values[name] = _matlab5.load(file, places[name], name, wanted, count)
            except ValueError:
                if most is None:
                    raise
    return values


def _counter(name: str, most: int) -> Callable[[int], None]:
    """To be told the size of each array within a variable, before the array is read."""
    total = 0

    def count(numbers: int) -> None:
        nonlocal total
        total += numbers
        if total > most:
            raise Refused(f"{name}: expected at most {most:,} numbers, found more")

    return count


def _version(file: BinaryIO) -> int:
    """0 for version 4, 1 for versions 5 to 7, and 2 for version 7.3, which is HDF5."""
    with parsing(".mat"):
        if file.read(1) == b"#":
            raise ValueError("it is text, as Octave writes by default; save it with -v7")
        return scipy.io.matlab.matfile_version(file)[0]


def _members(group: Any, h5py: Any) -> dict[str, Any]:
    """Without MATLAB's own bookkeeping, and without links, which may lead to other files."""
    names = [name for name in group if not name.startswith("#")]
    return {n: group[n] for n in names if isinstance(group.get(n, getlink=True), h5py.HardLink)}


def _class(node: Any) -> str:
    kind = node.attrs.get("MATLAB_class", "")
    return kind.decode() if isinstance(kind, bytes) else str(kind)


def _is_object(node: Any) -> bool:
    return "MATLAB_object_decode" in node.attrs


def _shape(node: Any) -> tuple[int, ...]:
    if "MATLAB_sparse" in node.attrs:
        return int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1
    if node.attrs.get("MATLAB_empty"):  # such a dataset holds the sizes, not values
        return 0, 0
    return getattr(node, "shape", (1, 1))[::-1]


class _Loader:
    """One variable of version 7.3. HDF5 has each array's axes in reverse."""

    def __init__(
        self, name: str, h5py: Any, wanted: Callable[[str], bool], count: Callable[[int], None]
    ) -> None:
        self.name, self.h5py, self.wanted, self.count = name, h5py, wanted, count

    def load(self, node: Any, keep: bool = True) -> Any:
        self.count(_NODE)
        if _is_object(node):
            return np.zeros((1, 1), "V1")
        if isinstance(node, self.h5py.Group) and "MATLAB_sparse" not in node.attrs:
            return self._struct(node)
        if not keep or node.attrs.get("MATLAB_empty"):
            return np.zeros((0, 0))
        if "MATLAB_sparse" in node.attrs:
            rows, starts, values = (
                self._read(node[part]) if part in node else np.zeros(0, int)
                for part in ("ir", "jc", "data")
            )
            matrix = scipy.sparse.csc_matrix((values, rows, starts), _shape(node))
            matrix.check_format()
            return matrix
        values = self._read(node).T
        if self.h5py.check_dtype(ref=node.dtype):
            cells = np.empty(values.shape, object)
            for index, reference in np.ndenumerate(values):
                cells[index] = self.load(node.file[reference])
            return cells
        if _class(node) == "char":
            rows = np.moveaxis(np.atleast_2d(values), 1, -1)
            return np.ascontiguousarray(rows, "u4").view(f"U{rows.shape[-1]}")[..., 0]
        return values["real"] + 1j * values["imag"] if values.dtype.names else values

    def _struct(self, group: Any) -> np.ndarray:
        nodes = _members(group, self.h5py)
        # In an array of structs, each field has no class, and holds a reference for each struct.
        plain = {name: node for name, node in nodes.items() if not _class(node)}
        many = [n for n, node in plain.items() if getattr(node, "dtype", None) == np.dtype(object)]
        shape = _shape(nodes[many[0]]) if many else (1, 1)
        self.count(math.prod(shape) * len(nodes))
        struct = np.empty(shape, [(name, object) for name in nodes])
        for name, node in nodes.items():
            value = self.load(node, self.wanted(name))
            if many and value.size:
                struct[name] = value
            else:
                for index in np.ndindex(shape):
                    struct[name][index] = value
        return struct

    def _read(self, dataset: Any) -> np.ndarray:
        if dataset.external or dataset.is_virtual:
            raise Refused(f"{self.name}: expected values in this file, found a link to another")
        self.count(math.prod(dataset.shape))
        return np.asarray(dataset[()])
