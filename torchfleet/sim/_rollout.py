"""Roll out a linear closed loop for many steps in a few batched products."""

import torch
from torch import Tensor


def rollout(A: Tensor, B: Tensor, K: Tensor, x: Tensor, v: Tensor, w: Tensor) -> Tensor:
    """Rows `[x; u; x_next]` (H, T, 2 dx + du) under `u = K x + v` and `x_next = A x + B u + w`.

    Args:
        x: (H, dx) the first state.
        v, w: (H, T, du) and (H, T, dx). `w` is overwritten.
    """
    pushes = w.addcmul_(v, B.mT) if v.shape[2] == 1 else w.baddbmm_(v, B.mT)
    states = _scan(torch.baddbmm(A, B, K).mT, x[:, None], pushes)
    before = states[:, :-1]
    return torch.cat([before, torch.baddbmm(v, before, K.mT), states[:, 1:]], 2)


def _scan(step: Tensor, first: Tensor, pushes: Tensor) -> Tensor:
    """(H, T + 1, dx): the rows `x₀ = first`, `xₜ₊₁ = xₜ @ step + pushesₜ`.

    Every second state follows the same law with `step²`, so the work halves at each level.
    """
    agents, steps, dx = pushes.shape
    states = pushes.new_empty(agents, steps + 1, dx)
    if steps == 1:
        states[:, :1], states[:, 1:] = first, torch.baddbmm(pushes, first, step)
        return states
    even, odd = pushes[:, 0::2], pushes[:, 1::2]
    coarse = _scan(step.bmm(step), first, torch.baddbmm(odd, even[:, : steps // 2], step))
    states[:, 0::2] = coarse
    states[:, 1::2] = torch.baddbmm(even, coarse[:, : even.shape[1]], step)
    return states
