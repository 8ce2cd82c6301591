"""Feature maps by name, and maps for a window of past rows."""

import copy
from collections.abc import Sequence
from contextlib import suppress
from typing import Literal

import torch
from torch import nn

from .._base._random import normal
from ..data._form import Form
from ..data._psi import feature_count
from ..data._transitions import Transitions
from ..data._window import Windowed
from ..features import MLP, Affine, Polynomial, RandomFourier

FeatureName = Literal["linear", "affine", "poly2", "poly3", "fourier", "mlp"]


def make_features(
    name: FeatureName,
    state_dim: int,
    input_dim: int,
    seed: int = 0,
    data: Transitions | Sequence[Transitions] | None = None,
) -> nn.Module | None:
    """The map called `name`. One that has a length scale takes it from `data`, if given."""
    if name in ("fourier", "mlp"):
        scale = torch.ones(state_dim + input_dim, dtype=torch.float64)
        if data is not None:
            parts = [data] if isinstance(data, Transitions) else data
            rows = torch.cat([torch.cat([part.x, part.u], 2)[part.mask] for part in parts])
            size = rows.std(0, correction=0) if name == "fourier" else rows.square().mean(0).sqrt()
            scale = torch.where(size > 0, size, 1)
        if name == "mlp":
            return MLP(state_dim, input_dim, scale=scale, seed=seed)
        return RandomFourier(state_dim, input_dim, scale=scale * len(scale) ** 0.5, seed=seed)
    maps = {"linear": None, "affine": Affine(), "poly2": Polynomial(2), "poly3": Polynomial(3)}
    return maps[name]


def map_for(
    features: nn.Module | FeatureName | None,
    form: Form,
    dims: tuple[int, int],
    seed: int = 0,
    rows: Sequence[Transitions] | None = None,
) -> nn.Module | None:
    """The map of a model of this `form`, which for a window begins with `[window; u]`.

    A map reads the whole window if it can. One that only reads a row is given the newest, and the
    past enters linearly.

    Args:
        dims: the sizes of a measurement and of an input.
        rows: with windows for states, from which a named map takes its scale.
    """
    (dx, du), size = dims, form.window.size(*dims)
    if isinstance(features, str):
        return make_features(features, size, du, seed, rows)
    if features is None or not any(form):
        return features
    if isinstance(features, MLP | RandomFourier) and features.state_dim == dx:
        return _widened(features, form, seed)
    of_row = None
    with suppress(ValueError):
        of_row = feature_count(features, dx, du)
    try:
        reads_window = feature_count(features, size, du) != of_row
    except ValueError:
        if of_row is None or isinstance(features, Polynomial):
            raise
        reads_window = False
    wrapped = Windowed(features, size if reads_window else dx, du)
    return features if reads_window and wrapped.repeated else wrapped


@torch.no_grad()
def _widened(features: MLP | RandomFourier, form: Form, seed: int) -> nn.Module:
    """A copy that reads the window: at rest it computes the same, and to motion it is random."""
    x, u = torch.arange(len(features.scale), device=features.scale.device).split(
        [features.state_dim, features.input_dim]
    )
    source = torch.cat([form.window.at_rest(x, u), u])
    wide = copy.deepcopy(features)
    wide.state_dim, wide.scale = len(source) - len(u), features.scale[source]
    first = features.weights[0] if isinstance(features, MLP) else features.frequency.T
    same = (source[:, None] == source).to(first)
    motion = normal(seed, "window", len(first), len(source)).to(first) * first.std(correction=0)
    motion = (motion - motion @ same / same.sum(1)) / same.sum(1).sqrt()
    layer = first[:, source] / same.sum(1) + motion
    if isinstance(wide, MLP):
        wide.weights[0] = nn.Parameter(layer, first.requires_grad)
    else:
        wide.frequency = layer.T
    return wide
