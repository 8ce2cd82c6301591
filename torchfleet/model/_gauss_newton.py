"""The curvature behind the "fleet" step, which `DFW` and the default learner both take."""

import torch
from torch import Tensor

from ..data._limits import check_numbers


def gauss_newton(second: Tensor, sigma: Tensor) -> Tensor:
    """`Σₕ sigma[h, i] ⊗ second[h]`, with the sum taken before any Kronecker product is formed.

    Args:
        second: (H, r, r) each agent's θθᵀ, or its expectation.
        sigma: (H, rows, n, n) each agent's weighted feature covariance, for each row of W.

    Returns:
        (rows, n r, n r), acting on row i of the basis matrices laid out as (n, r).
    """
    _, rows, n, _ = sigma.shape
    rank = second.shape[-1]
    check_numbers("rank and features", rows, n * rank, n * rank)
    upper, full = triangle(rank, sigma.device)
    total = sigma.flatten(1).T.mm(second.flatten(1)[:, upper])[:, full]
    return total.view(rows, n, n, rank, rank).transpose(2, 3).reshape(rows, n * rank, n * rank)


def triangle(size: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Indices that take a flat symmetric matrix to its upper triangle, and back: half the work."""
    index = torch.arange(size * size, device=device).view(size, size)
    upper, full = torch.minimum(index, index.T).flatten().unique(return_inverse=True)
    return upper, full
