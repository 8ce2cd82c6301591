"""Evaluate a feature map ψ, and tell whether it is still the map it was."""

import copy
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import chain

import torch
from torch import Tensor, nn

from .._base._limits import MAX_FEATURES
from .._base._linalg import eye_like, has_values
from ._values import check_values, transformed


def map_name(features: nn.Module | None) -> str:
    return "[x; u]" if features is None else type(features).__name__


def is_trainable(features: nn.Module | None) -> bool:
    return features is not None and any(p.requires_grad for p in features.parameters())


def psi(features: nn.Module | None, x: Tensor, u: Tensor, mask: Tensor | None = None) -> Tensor:
    """ψ(x, u), of shape (H, ..., n), with zeros in the rows that `mask` leaves out."""
    z = torch.cat([x, u], -1) if features is None else unchecked_psi(features, x, u)
    if mask is not None:
        z = torch.where(mask[..., None], z, 0)
    if features is not None:
        check_values(f"features ({map_name(features)})", z)
    return z


def unchecked_psi(features: nn.Module, x: Tensor, u: Tensor) -> Tensor:
    """ψ(x, u) with its shape checked but not its values. The map runs in its own dtype."""
    own = next(_reals(features), x)
    name = f"features ({map_name(features)})"
    try:
        z = features(x.to(own, copy=True), u.to(own, copy=True))  # it may work in place
    except (RuntimeError, TypeError, IndexError) as error:
        raise ValueError(
            f"{name}: forward(x, u) failed on shapes {tuple(x.shape)} and {tuple(u.shape)}: {error}"
        ) from error
    if not isinstance(z, Tensor) or z.ndim != x.ndim or z.shape[:-1] != x.shape[:-1]:
        found = tuple(z.shape) if isinstance(z, Tensor) else type(z).__name__
        expected = ", ".join(map(str, x.shape[:-1]))
        raise ValueError(f"{name}: expected a tensor of shape ({expected}, n), found {found}")
    if not 1 <= z.shape[-1] <= MAX_FEATURES:
        raise ValueError(f"{name}: expected 1 to {MAX_FEATURES} features, found {z.shape[-1]}")
    return z.to(x)


def jacobian(features: nn.Module, points: Tensor, state_dim: int) -> tuple[Tensor, Tensor]:
    """ψ (H, n) and its Jacobian (H, n, dx + du) at `points` (H, dx + du)."""
    keep_graph = torch.is_grad_enabled()
    size = points.shape[1]
    if transformed():  # torch.func allows no `requires_grad_`, and has a way of its own
        copies = points[:, None].repeat(1, size, 1)
        with evaluating(features):
            z, slopes, *_ = torch.func.jvp(
                lambda v: psi(features, v[..., :state_dim], v[..., state_dim:]),
                (copies,),
                (eye_like(points).expand_as(copies),),
            )
        return z[:, 0], slopes.mT
    with torch.inference_mode(False), torch.enable_grad(), evaluating(features):
        # One copy of each point for each direction, so that two backward passes give them all.
        copies = points.detach()[:, None].repeat(1, size, 1).clone().requires_grad_()
        z = psi(features, copies[..., :state_dim], copies[..., state_dim:])
        dual = torch.zeros_like(z, requires_grad=True)
        try:
            (pulled,) = torch.autograd.grad(z, copies, dual, create_graph=True)
            along = pulled.diagonal(dim1=1, dim2=2).sum()
            (slopes,) = torch.autograd.grad(along, dual, create_graph=keep_graph)
        except RuntimeError as error:
            raise ValueError(
                f"features ({map_name(features)}): expected a map that torch can differentiate "
                f"in x and u, found one that it cannot: {error}"
            ) from None
    check_values(f"features ({map_name(features)}), derivative", slopes, per_agent=False)
    return (z if keep_graph else z.detach())[:, 0], slopes.mT


def _reals(features: nn.Module) -> Iterator[Tensor]:
    return (t for t in chain(features.parameters(), features.buffers()) if t.is_floating_point())


@contextmanager
def evaluating(features: nn.Module | None) -> Iterator[None]:
    """Switch off dropout and running statistics, then put each submodule back as it was."""
    modes = [] if features is None else [(m, m.training) for m in features.modules()]
    for module, _ in modes:
        module.training = False
    try:
        yield
    finally:
        for module, training in modes:
            module.training = training


def fingerprint(features: nn.Module | None, state_dim: int, input_dim: int) -> Tensor | None:
    """(13, n): the map's values at fixed points, then a digest of its parameters and buffers.

    The values show a change of code or settings, and the digest one that acts far from the points.
    """
    if features is None:
        return None
    values = _probe(features, state_dim, input_dim)
    last = digest(_reals(features), values).expand(1, values.shape[1])
    return torch.cat([values, last]).nan_to_num(0.0, 0.0, 0.0)


def begins_with_state(mark: Tensor, state_dim: int) -> bool:
    """Whether the map with the fingerprint `mark` begins with x, judged at its first point."""
    x = 0.03 * torch.arange(1, state_dim + 1, device=mark.device).double().square().sin().abs()
    return torch.allclose(mark[0, :state_dim].double(), x, rtol=1e-5, atol=0)


def feature_count(features: nn.Module | None, state_dim: int, input_dim: int) -> int:
    """n, the length of ψ."""
    if features is None:
        return state_dim + input_dim
    return _probe(features, state_dim, input_dim).shape[1]


def _probe(features: nn.Module, state_dim: int, input_dim: int) -> Tensor:
    """(12, n): the map's values at fixed points, on its own device."""
    if not isinstance(features, nn.Module):
        raise ValueError(
            f"features: expected an nn.Module such as Affine(), or None, found {features!r}"
        )
    if any(tensor.dtype != torch.float64 for tensor in _reals(features)):
        features = copy.deepcopy(features).double()  # as a model will make it
    device = next((tensor.device for tensor in _reals(features)), "cpu")
    index = torch.arange(1, 12 * (state_dim + input_dim) + 1, dtype=torch.float64, device=device)
    sizes = index.new_tensor([0.03, 1.0, 30.0])[:, None, None]
    points = index.square().sin().reshape(3, 4, -1) * sizes
    points[:, 0] = points[:, 0].abs()  # for maps that are defined on positive numbers only
    x, u = points.split([state_dim, input_dim], -1)
    with torch.no_grad(), evaluating(features):
        return unchecked_psi(features, x, u).flatten(0, 1)


def digest(tensors: Iterable[Tensor], like: Tensor) -> Tensor:
    """One number, on the device of `like`, that moves with every entry of `tensors`."""
    total = like.new_zeros((), dtype=torch.float64)
    for tensor in tensors:
        entries = tensor.detach().flatten().to(total).nan_to_num(0.0, 0.0, 0.0)
        # Positive terms cannot cancel, so that round-off stays small beside their sum.
        weights = torch.arange(len(entries), device=total.device).double().sin().exp()
        total = total + (entries.abs() + entries / 2) @ weights
    return total


def same_map(a: Tensor | None, b: Tensor | None, tolerance: float = 1e-12) -> bool:
    """Whether two fingerprints agree, relative to the size of the values at each point."""
    if a is None or b is None:
        return a is b
    if a.shape != b.shape:
        return False
    if not (has_values(a) and has_values(b)):
        return True
    size = a.abs().amax(1, keepdim=True)
    return bool(((a - b.to(a)).abs() <= tolerance * size).all())
