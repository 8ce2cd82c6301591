"""Solvers of `P = Q + AᵀPA - AᵀPB (R + BᵀPB)⁻¹ BᵀPA`, and the check that every result passes.

All matrices here have the agent axis, are float64 and have been validated.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._base._linalg import diagonal
from .._base._tiny import agents_first, agents_last, product
from ..data._values import transformed
from ._doubling import doubling
from ._lyapunov import is_stable, lyapunov

SCIPY_UP_TO = 128  # agents; the paper has 100
_POLISH_ABOVE, _REFUSE_ABOVE = 1e-12, 1e-6  # relative residuals
_NUMBERS_AT_ONCE = 2**18  # of A, so that the work stays in the cache

_Method = Callable[[Tensor, Tensor, Tensor, Tensor], Tensor]


class LQRSolution(NamedTuple):
    """The gain `K` (H, du, dx) for `u = K x`, the cost-to-go `P` (H, dx, dx), and `ok` (H,).

    `ok` says that the gain was checked to stabilise, and P to solve its equation. Where it is
    False, K is zero and P is infinite.
    """

    K: Tensor
    P: Tensor
    ok: Tensor


def solve(A: Tensor, B: Tensor, Q: Tensor, R: Tensor, solver: str) -> LQRSolution:
    if solver == "scipy" or (solver == "auto" and len(A) <= SCIPY_UP_TO):
        methods = [_scipy] if solver == "scipy" else [_scipy, doubling]
    else:
        methods = [doubling, _scipy if solver == "auto" else _doubling_nearby]
    parts = zip(*(m.chunk(1 + A.numel() // _NUMBERS_AT_ONCE) for m in (A, B, Q, R)), strict=True)
    with torch.inference_mode():  # less overhead than no_grad
        solutions = [_solve(methods, *part) for part in parts]
    return LQRSolution(*(torch.cat(each).contiguous() for each in zip(*solutions, strict=True)))


def _solve(methods: Sequence[_Method], A: Tensor, B: Tensor, Q: Tensor, R: Tensor) -> LQRSolution:
    """Try each method on the agents that those before it have left unsolved."""
    K, P, ok = _checked(A, B, Q, R, methods[0](A, B, Q, R))
    if not ok.all():
        for method in methods[1:]:
            left = ~ok
            problem = A[left], B[left], Q[left], R[left]
            K[left], P[left], ok[left] = _checked(*problem, method(*problem))
        K[~ok], P[~ok] = 0, torch.inf
    return LQRSolution(K, P, ok)


def gain(A: Tensor, B: Tensor, R: Tensor, P: Tensor) -> Tensor:
    """`K = -(R + BᵀPB)⁻¹ BᵀPA`."""
    return agents_first(_gain(*map(agents_last, (A, B, R, P))))


def _gain(A: Tensor, B: Tensor, R: Tensor, P: Tensor) -> Tensor:
    """The same, with the agents last."""
    left = product(B.transpose(0, 1), P)
    curvature, slope = product(left, B, R), product(left, A)
    if len(R) == 1:
        return -slope / curvature
    if transformed():  # torch's `solve` has wrong second derivatives in forward mode
        return -product(agents_last(torch.linalg.inv_ex(agents_first(curvature)).inverse), slope)
    return agents_last(-torch.linalg.solve_ex(agents_first(curvature), agents_first(slope)).result)


def cost_to_go(A: Tensor, B: Tensor, Q: Tensor, R: Tensor, K: Tensor) -> Tensor:
    """`P_K`, for a gain that stabilises."""
    return lyapunov(A + B @ K, Q + K.mT @ R @ K)


def _scipy(A: Tensor, B: Tensor, Q: Tensor, R: Tensor) -> Tensor:
    from scipy.linalg import solve_discrete_are  # slow to import

    solutions = np.full(A.shape, np.nan)
    problems = zip(*(matrix.detach().cpu().numpy() for matrix in (A, B, Q, R)), strict=True)
    with np.errstate(all="ignore"):  # the result is checked; `catch_warnings` is not thread-safe
        for agent, problem in enumerate(problems):
            try:
                solutions[agent] = solve_discrete_are(*problem)
            except (np.linalg.LinAlgError, ValueError, Warning):
                continue  # stays NaN, and fails the check
    return torch.from_numpy(solutions).to(A)


def _doubling_nearby(A: Tensor, B: Tensor, Q: Tensor, R: Tensor) -> Tensor:
    """Solve an easier problem, whose gain starts Newton's method on the real one.

    Doubling misses the stabilising solution when Q ignores an unstable mode, and loses digits
    when inputs are nearly free. So weigh every state, and make inputs dearer.
    """
    reach, moved = torch.zeros_like(A), B
    for _ in range(len(A[0])):
        reach, moved = reach + moved @ moved.mT, A @ moved
    size = diagonal(reach)
    Q = torch.diag_embed(1 / torch.where(size > 0, size, 1))
    R = torch.diag_embed(diagonal(B.mT @ Q @ B).clamp(min=1e-300))
    return doubling(A, B, Q, R) * 1e100  # so large that the real R leaves the gain nearly alone


def _residual(A: Tensor, B: Tensor, Q: Tensor, R: Tensor, P: Tensor) -> tuple[Tensor, ...]:
    """The gain, the closed loop, and the equation's largest error relative to P's diagonal."""
    A, B, R, P = map(agents_last, (A, B, R, P))
    K = _gain(A, B, R, P)
    closed = product(B, K, A)
    error = product(A.transpose(0, 1), product(P, closed), agents_last(Q) - P)
    size = P.diagonal().T.abs()
    size = (size + 1e-9 * size.amax(0) + 1e-300).rsqrt()
    return agents_first(K), agents_first(closed), (error * size * size[:, None]).abs().amax((0, 1))


def _checked(A: Tensor, B: Tensor, Q: Tensor, R: Tensor, P: Tensor) -> LQRSolution:
    """Check `P`, after Newton's method has polished it where its gain stabilises."""
    K, closed, error = _residual(A, B, Q, R, P)
    stable = is_stable(closed)
    rough = (stable & (error > _POLISH_ABOVE)).nonzero()[:, 0]
    for _ in range(60):
        if not len(rough):
            break
        problem = A[rough], B[rough], Q[rough], R[rough]
        new_P = cost_to_go(*problem, K[rough])
        new_K, closed, new_error = _residual(*problem, new_P)
        better = is_stable(closed) & ((new_error < error[rough]) | (new_error > 1e-3))
        rough = rough[better]
        K[rough], P[rough], error[rough] = new_K[better], new_P[better], new_error[better]
        rough = rough[error[rough] > _POLISH_ABOVE]
    return LQRSolution(K, P, stable & (error <= _REFUSE_ABOVE))
