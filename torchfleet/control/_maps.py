"""A controller's own copy of a feature map, for rows that hold a window."""

import copy

import torch
from torch import Tensor, nn

from ..data._psi import jacobian, unchecked_psi
from ..features import Affine
from ._layout import Layout


def is_affine(features: nn.Module | None) -> bool:
    return features is None or type(features) is Affine


class OfRows(nn.Module):
    """A map of a window and an input, which is given a row's `x` and `[past; u]`."""

    def __init__(self, features: nn.Module, input_dim: int) -> None:
        super().__init__()
        self.features, self.input_dim = features, input_dim

    def forward(self, x: Tensor, rest: Tensor) -> Tensor:
        past, u = rest[..., : -self.input_dim], rest[..., -self.input_dim :]
        return unchecked_psi(self.features, torch.cat([x, past], -1), u)


class WithoutMoves(nn.Module):
    """A map of the model's rows, which is given a row's `x` and `[past; u]` of a `layout`."""

    def __init__(self, features: nn.Module, layout: Layout) -> None:
        super().__init__()
        self.features, self.layout = features, layout

    def forward(self, x: Tensor, rest: Tensor) -> Tensor:
        return unchecked_psi(self.features, x, self.layout.for_model(rest, x.shape[-1]))


def frozen(features: nn.Module | None, dx: int, du: int) -> nn.Module | None:
    """A copy of the map that cannot change, so that the moments stay true to it."""
    if features is None:
        return None
    features = copy.deepcopy(features).double().eval().requires_grad_(False)
    # Refuse a map with no derivative now, and not at the first refit.
    jacobian(features, torch.linspace(0.1, 0.2, dx + du, dtype=torch.float64)[None], dx)
    return features
