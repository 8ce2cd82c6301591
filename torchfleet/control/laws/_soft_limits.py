"""The weight of a soft constraint on the state, at which it does not upset the plant."""

import torch
from torch import Tensor

from ..._base._linalg import eye_like
from ...solve._horizon import Stages
from ...solve._lyapunov import is_stable
from ._program import SOFT

_SHARES = [10 ** (-step / 2) for step in range(15)]
_SPARE = 3  # times the stiffness, at which the loop must still be stable


def soft_weights(stages: Stages, response: Tensor, limited: Tensor, creep: Tensor) -> Tensor:
    """(H, dx) the share of the full stiffness that each state's limits get.

    Holding a cart's speed lets its pole fall, and a short plan puts the price off for ever. So a
    limit is softened until the loop that rides on it is stable.

    Args:
        response: of the `stages`, from `unroll`.
        limited: (dx,) the states that have limits.
        creep: (H,) the standard error of a slow pole.
    """
    A, B, _, K, _, root = (part[:, 0] for part in stages)
    du, closed, push = root.shape[1], A + B @ K, B @ root
    decided, shares = response.shape[1] * du, response.new_ones(len(root), len(limited))
    # At a speed limit the position integrates. That is no instability, even if learned as 1.01.
    allowed = (1.002 + 3 * creep).clamp(max=1.1)[:, None, None]
    for state in limited.nonzero()[:, 0].tolist():
        rows = response[:, :, du + state, :-1]
        rows = rows / rows[..., :decided].norm(dim=2).amax(1).clamp(min=1e-150)[:, None, None]
        both, left = rows[..., :decided].mT @ rows, torch.arange(len(rows), device=rows.device)
        for share in _SHARES:
            shares[left, state] = share
            curvature, pull = both[left, :, :decided], both[left, :, decided:]
            curvature = curvature + eye_like(curvature) / (_SPARE * share * SOFT)
            gain = torch.linalg.solve_ex(curvature, pull).result[:, :du]
            left = left[~is_stable((closed[left] - push[left] @ gain) / allowed[left])]
            if not len(left):
                break
        shares[left, state] = 1  # no softening helps, so the limit is not the trouble
    return shares
