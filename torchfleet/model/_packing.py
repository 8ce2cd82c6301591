"""Turn state into tensors and plain types, which load with `weights_only=True`, and back."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..data._moments import Moments
from ._run_prior import RunPrior
from .bayes._family import Family
from .bayes._whitening import Coordinates

# These names, and the classes' fields, are part of the stored formats.
_RECORDS = {"moments": Moments, "family": Family, "coordinates": Coordinates, "runs": RunPrior}
_NAMES = {record: name for name, record in _RECORDS.items()}


def pack(value: Any) -> Any:
    """A copy that shares no memory with `value`."""
    if isinstance(value, Tensor):
        return value.detach().clone()
    if isinstance(value, np.generic | np.ndarray):
        return torch.tensor(value) if value.ndim else value.item()
    if type(value) in _NAMES:
        fields = {f.name: pack(getattr(value, f.name)) for f in dataclasses.fields(value)}
        return {"record": _NAMES[type(value)], **fields}
    if isinstance(value, Mapping):
        return {key: pack(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [pack(item) for item in value]
    if value is None or isinstance(value, bool | int | float | str):
        return value
    raise ValueError(f"state: expected tensors and plain types, found {type(value).__name__}")


def unpack(value: Any, device: torch.device) -> Any:
    """The inverse of `pack`, with copies of the tensors on `device`."""
    if isinstance(value, Tensor):
        return value.to(device, copy=True)
    if isinstance(value, Mapping):
        items = {key: unpack(item, device) for key, item in value.items()}
        return _RECORDS[items.pop("record")](**items) if "record" in items else items
    if isinstance(value, list):
        return [unpack(item, device) for item in value]
    return value
