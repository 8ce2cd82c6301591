"""The LQR law under a constant drift, and a step beyond it for nonlinear dynamics."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._base._linalg import diagonal, eye_like

Dynamics = Callable[[Tensor, Tensor], Tensor]  # (H, k, dx), (H, k, du) -> (H, k, dx)


def affine_terms(
    A: Tensor, B: Tensor, drift: Tensor, R: Tensor, K: Tensor, P: Tensor
) -> tuple[Tensor, Tensor]:
    """For `x⁺ = A x + B u + drift`: the optimal `k` (H, du) in `u = K x + k`, and `p` (H, dx).

    The cost-to-go is `xᵀPx + 2 pᵀx`.
    """
    closed, pushed = A + B @ K, P @ drift[..., None]
    p = torch.linalg.solve_ex(eye_like(A) - closed.mT, closed.mT @ pushed).result
    k = -torch.linalg.solve_ex(R + B.mT @ P @ B, B.mT @ (pushed + p)).result
    return k[..., 0], p[..., 0]


def cheapest_offset(A: Tensor, B: Tensor, drift: Tensor, Q: Tensor, R: Tensor, K: Tensor) -> Tensor:
    """(H, du): the k at which `u = K x + k` comes to the cheapest rest, for any stabilising K."""
    pushes = torch.cat([B, drift[..., None]], 2)
    x = torch.linalg.solve_ex(eye_like(A) - A - B @ K, pushes).result
    u = K @ x
    u[..., :-1] += eye_like(R)
    cost = x[..., :-1].mT @ Q @ x + u[..., :-1].mT @ R @ u
    return -torch.linalg.solve_ex(cost[..., :-1], cost[..., -1:]).result[..., 0]


def steady_state(A: Tensor, B: Tensor, drift: Tensor, K: Tensor, k: Tensor) -> Tensor:
    """(H, dx): where `x⁺ = A x + B u + drift` comes to rest under `u = K x + k`."""
    push = drift[..., None] + B @ k[..., None]
    return torch.linalg.solve_ex(eye_like(A) - A - B @ K, push).result[..., 0]


def descend(
    f: Dynamics, x: Tensor, u: Tensor, R: Tensor, P: Tensor, p: Tensor, nudge: float = 1e-6
) -> Tensor:
    """From `u` (H, du), lower `uᵀRu + f(x,u)ᵀ P f(x,u) + 2 pᵀf(x,u)` by Gauss-Newton steps.

    A step is kept only where it lowers that cost. One step is exact if f is affine in u. Slopes
    are differences over a relative `nudge`, so f need not be differentiable by torch.
    """
    du = u.shape[1]
    x, u, p = x[:, None], u[:, None], p[:, None]

    def cost(u: Tensor, x_next: Tensor) -> Tensor:
        effort = ((u @ R) * u).sum(2, keepdim=True)
        return effort + (torch.baddbmm(2 * p, x_next, P) * x_next).sum(2, keepdim=True)

    x_next = f(x, u)
    best = cost(u, x_next)
    size = nudge * (u.square() + (cost(0 * u, x_next).abs() + 1e-200) / diagonal(R)[:, None]).sqrt()
    nudges, repeated = torch.diag_embed(size[:, 0]), x.expand(-1, du, -1)
    for _ in range(2):
        slopes = (f(repeated, u + nudges) - x_next) / size.mT  # (H, du, dx)
        gradient = u @ R + torch.baddbmm(p, x_next, P) @ slopes.mT
        step = torch.linalg.solve_ex(R + slopes @ P @ slopes.mT, gradient.mT).result.mT
        trial = u - step.nan_to_num(0.0, 0.0, 0.0)
        trial_next = f(x, trial)
        trial_cost = cost(trial, trial_next)
        better = trial_cost < best
        u, x_next = torch.where(better, trial, u), torch.where(better, trial_next, x_next)
        best = torch.where(better, trial_cost, best)
    return u[:, 0]
