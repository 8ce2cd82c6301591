"""Batched linear algebra on positive semidefinite matrices, whatever their units."""

import torch
from torch import Tensor
from torch._subclasses import FakeTensor


def has_values(tensor: Tensor) -> bool:
    """False on the meta device and for fake tensors, which can only take the usual branch."""
    return not (tensor.is_meta or isinstance(tensor, FakeTensor))


def full_precision(like: Tensor) -> torch.autocast:
    """A context without autocast on the device of `like`, for work that rounding would spoil."""
    return torch.autocast("cpu" if like.is_meta else like.device.type, enabled=False)


def eye_like(matrix: Tensor) -> Tensor:
    return torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)


def diagonal(matrix: Tensor) -> Tensor:
    return matrix.diagonal(0, -2, -1)


def times(matrix: Tensor, vector: Tensor) -> Tensor:
    """(H, m), from (H, m, n) and (H, n)."""
    return matrix.bmm(vector.unsqueeze(2)).squeeze(2)


def centred(gram: Tensor, count: Tensor, constant: int) -> tuple[Tensor, Tensor]:
    """Sums of `v vᵀ` (H, k, k) about the mean of the rows in which entry `constant` of v is 1.

    Also returns `count` (H,), less the row that the mean uses up.
    """
    sums, rows = gram[:, constant], gram[:, constant, constant, None, None]
    result = gram - sums[:, :, None] * sums[:, None] / rows.clamp(min=1)
    # What is left of a column that never moved is round-off.
    moved = diagonal(result) > 1e-13 * diagonal(gram)
    return result * moved[:, None] * moved[..., None], count - rows[:, 0, 0].clamp(max=1)


def symmetric(matrix: Tensor) -> Tensor:
    return (matrix + matrix.mT) / 2


def unit_diagonal(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """`(C, s)` with `matrix = diag(s) C diag(s)`, and ones on C's diagonal where that can be."""
    size = diagonal(matrix).abs().sqrt()
    size = torch.where(size > 0, size, 1)
    return matrix / size[..., :, None] / size[..., None, :], size


def psd_root(matrix: Tensor) -> Tensor:
    """A factor F with `F Fᵀ = matrix` that follows a change of units: diag(s) F."""
    unit, size = unit_diagonal(matrix)
    values, vectors = torch.linalg.eigh(unit)
    root = (vectors * values.clamp(min=0).sqrt()[..., None, :]) @ vectors.mT
    return (size * (diagonal(matrix) > 0))[..., :, None] * root


def pinv_psd(matrix: Tensor) -> Tensor:
    """The Moore-Penrose inverse.

    The rank is judged at unit diagonal, so that a feature in small units is not taken for zero.
    """
    unit, size = unit_diagonal(matrix)
    values, vectors = torch.linalg.eigh(unit)
    floor = 50 * torch.finfo(matrix.dtype).eps * values[..., -1:]
    kept = values > floor
    vectors = vectors / size[..., :, None]
    inverse = (vectors * torch.where(kept, 1 / values, 0)[..., None, :]) @ vectors.mT
    if has_values(kept) and kept.all():
        return inverse
    # Eigenvalues ascend, so the null space comes first and QR keeps its span.
    null = torch.linalg.qr(vectors).Q * ~kept[..., None, :]
    projector = eye_like(matrix) - null @ null.mT
    return projector @ inverse @ projector


def solve_psd(matrix: Tensor, rhs: Tensor) -> Tensor:
    """The minimum-norm solution of `matrix @ x = rhs`, for (B, n, n) and (B, n, k)."""
    factor, failed = torch.linalg.cholesky_ex(matrix)
    solution = torch.cholesky_solve(rhs, factor)
    # A singular matrix can pass Cholesky by round-off, with a pivot that is nearly zero.
    pivots = diagonal(factor).square() / diagonal(matrix)
    floor = torch.finfo(matrix.dtype).eps ** 0.5
    if (
        has_values(matrix)
        and len(matrix)
        and not (pivots.min().item() > floor and not failed.any())
    ):
        doubtful = (failed != 0) | ~(pivots.amin(-1) > floor)
        solution[doubtful] = pinv_psd(matrix[doubtful]) @ rhs[doubtful]
    return solution
