"""Save a model to one file, and load it. docs/interface.md describes the format."""

import io
import os
import zipfile
from typing import Any

import torch
from torch import nn

from .. import features as maps
from .._base._checks import check_finite, whole_number
from .._base._files import write_atomically
from .._base._formats import check_stamp, stamp
from .._base._limits import MAX_NUMBERS
from ..data._form import Form
from ..data._psi import fingerprint, map_name, same_map
from ..data._window import Windowed
from ._dynamics import SharedDynamics
from ._packing import pack, unpack

# 2 had no `form`, `correlation_time` or `disturbances`, and 1 no `centre` or `parts`: they load
# with defaults.
VERSION = 3
_SIZES = ("state_dim", "input_dim", "rank", "agents")
_ARGUMENTS = {
    "Affine": (),
    "Polynomial": ("degree",),
    "RandomFourier": ("state_dim", "input_dim", "count"),
    "MLP": ("state_dim", "input_dim", "count", "hidden"),
}


def save(model: SharedDynamics, path: str | os.PathLike[str]) -> None:
    """Write `model`, with its feature map and the spread of its heads. The write is atomic."""
    if not isinstance(model, SharedDynamics):
        raise ValueError(f"model: expected a SharedDynamics, found {type(model).__name__}")
    # A parametrized or pruned tensor is stored as the value that it has.
    with torch.inference_mode(False), torch.enable_grad():
        tensors = {name: getattr(model, name) for name in ("phi", "theta")}
    state = tensors | {"residual": model.residual}
    if model.features is not None:
        tensors |= model.features.named_parameters("features")
        state |= model.features.state_dict(prefix="features.")
    for name, value in (*tensors.items(), ("residual", model.residual)):
        check_finite(f"model.{name}", value, per_agent=name in ("theta", "residual"))
    disturbances = whole_number("model.disturbances", model.disturbances, 0, model.input_dim - 1)
    content = {
        **stamp("model", VERSION),
        "sizes": {name: getattr(model, name) for name in _SIZES},
        "form": model._form._asdict(),
        "state": state,
        "frozen": [name for name, p in tensors.items() if not p.requires_grad],
        "features": _describe(model),
        "spread": model._family,
        "correlation_time": model._correlation_time,
        "disturbances": disturbances,
    }
    write_file(path, pack(content))


def load(path: str | os.PathLike[str], features: nn.Module | None = None) -> SharedDynamics:
    """Read a model that `save` wrote, onto the CPU and in eval mode. No code in the file is run.

    Args:
        features: for a model with a feature map of your own, a module built like the saved one.
            The saved parameters are loaded into it.
    """
    name = os.fspath(path)
    content = read_file(path, "model", VERSION)
    try:
        content = unpack(content, torch.device("cpu"))
        described, state = content["features"], content["state"]
        sizes = {size: content["sizes"][size] for size in _SIZES}
        form = Form(**content.get("form", {}))
        lasts = float(content.get("correlation_time", 1))
        disturbances = whole_number(
            f"{name}: disturbances", content.get("disturbances", 0), 0, sizes["input_dim"] - 1
        )
        dtype, frozen, family = state["phi"].dtype, content["frozen"], content["spread"]
        if described is not None and described["arguments"] is not None and features is None:
            _ARGUMENTS[described["name"]]  # only these classes may be named
            features = getattr(maps, described["name"])(**described["arguments"])
    except (KeyError, TypeError, AttributeError) as error:
        raise ValueError(f"{name}: the model is damaged: {error!r}") from None
    if (described is None) != (features is None):
        wanted = "None" if described is None else f"an instance of your {described['name']}"
        raise ValueError(f"features: expected {wanted} to load {name}, found {features!r}")

    if features is not None and described.get("measured") and not isinstance(features, Windowed):
        features = Windowed(features.to(dtype), described["measured"], sizes["input_dim"])
    before = None if features is None else pack(features.state_dict())
    try:
        model = SharedDynamics(**sizes, features=features).to(dtype)
        model.load_state_dict(state)
        mark = fingerprint(features, model.state_dim, model.input_dim)
        if described and not same_map(described["values"], mark, torch.finfo(dtype).eps ** 0.5):
            raise ValueError(f"{map_name(features)} does not compute what the saved map did")
    except (RuntimeError, ValueError) as error:
        if features is not None and before is not None:
            features.load_state_dict(before)
        raise ValueError(f"{name}: does not fit the model or features given: {error}") from None
    for parameter_name, parameter in model.named_parameters():
        parameter.requires_grad_(parameter_name not in frozen)
    model._form, model._family, model._correlation_time = form, family, lasts
    model.disturbances = disturbances
    return model.eval()


def _describe(model: SharedDynamics) -> dict[str, Any] | None:
    features = model.features
    if features is None:
        return None
    inner = features.features if isinstance(features, Windowed) else features
    name = type(inner).__name__
    ours = name in _ARGUMENTS and type(inner) is getattr(maps, name)
    return {
        "name": name,
        "arguments": {key: getattr(inner, key) for key in _ARGUMENTS[name]} if ours else None,
        "measured": features.state_dim if isinstance(features, Windowed) else None,
        "values": fingerprint(features, model.state_dim, model.input_dim),
    }


def write_file(path: str | os.PathLike[str], content: dict[str, Any]) -> None:
    buffer = io.BytesIO()
    torch.save(content, buffer)
    write_atomically(path, buffer.getvalue())


def read_file(path: str | os.PathLike[str], kind: str, version: int) -> dict[str, Any]:
    """What `write_file` wrote, once it is known to be whole and of this `kind` and `version`."""
    name = os.fspath(path)
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                if any(item.file_size > 8 * MAX_NUMBERS for item in archive.infolist()):
                    raise ValueError(f"an array is past the limit of {MAX_NUMBERS:,} numbers")
                if archive.testzip() is not None:  # torch.load does not look at checksums
                    raise ValueError("a checksum does not match")
            file.seek(0)
            content = torch.load(file, map_location="cpu", weights_only=True)
        except Exception as error:  # a damaged archive or pickle can raise nearly anything
            cause = str(error) if isinstance(error, ValueError) else type(error).__name__
            raise ValueError(
                f"{name}: expected a torchfleet {kind}, found a file that is truncated, damaged "
                f"or of another kind ({cause})"
            ) from None
    check_stamp(name, content, kind, version)
    return content
