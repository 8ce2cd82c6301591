"""Solvers of `P = Q + AᵀPA - AᵀPB (R + BᵀPB)⁻¹ BᵀPA`, and the check that every result passes.

All matrices here have the agent axis, are float64 and have been validated.
"""

import warnings
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..data._linalg import diagonal, symmetric
from ..data._tiny import Inverter, agents_first, agents_last, product
from ._lyapunov import SQUARINGS, is_stable, lyapunov

SCIPY_UP_TO = 128  # agents; the paper has 100
_POLISH_ABOVE, _REFUSE_ABOVE = 1e-12, 1e-6  # relative residuals


class LQRSolution(NamedTuple):
    """The gain `K` (H, du, dx) for `u = K x`, the cost-to-go `P` (H, dx, dx), and `ok` (H,).

    `ok` says that the gain was checked to stabilise, and P to solve its equation. Where it is
    False, K is zero and P is infinite.
    """

    K: Tensor
    P: Tensor
    ok: Tensor


def solve(A: Tensor, B: Tensor, Q: Tensor, R: Tensor, solver: str) -> LQRSolution:
    with torch.inference_mode():  # less overhead than no_grad
        solution = _solve(A, B, Q, R, solver)
    return LQRSolution(*(part.clone(memory_format=torch.contiguous_format) for part in solution))


def _solve(A: Tensor, B: Tensor, Q: Tensor, R: Tensor, solver: str) -> LQRSolution:
    """Try each method of `solver` on the agents that those before it have left unsolved."""
    if solver == "scipy" or (solver == "auto" and len(A) <= SCIPY_UP_TO):
        methods = [_scipy] if solver == "scipy" else [_scipy, _doubling]
    else:
        methods = [_doubling, _scipy if solver == "auto" else _doubling_nearby]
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
    return agents_last(-torch.linalg.solve_ex(agents_first(curvature), agents_first(slope)).result)


def cost_to_go(A: Tensor, B: Tensor, Q: Tensor, R: Tensor, K: Tensor) -> Tensor:
    """`P_K`, for a gain that stabilises."""
    return lyapunov(A + B @ K, Q + K.mT @ R @ K)


def _scipy(A: Tensor, B: Tensor, Q: Tensor, R: Tensor) -> Tensor:
    from scipy.linalg import solve_discrete_are  # slow to import

    solutions = np.full(A.shape, np.nan)
    problems = zip(*(matrix.detach().cpu().numpy() for matrix in (A, B, Q, R)), strict=True)
    with warnings.catch_warnings(action="ignore"):  # the result is checked instead
        for agent, problem in enumerate(problems):
            try:
                solutions[agent] = solve_discrete_are(*problem)
            except (np.linalg.LinAlgError, ValueError):
                continue  # stays NaN, and fails the check
    return torch.from_numpy(solutions).to(A)


def _doubling(A: Tensor, B: Tensor, Q: Tensor, R: Tensor) -> Tensor:
    """The structure-preserving doubling algorithm: each pass doubles the horizon."""
    G = B * B.mT / R if R.shape[-1] == 1 else B @ torch.linalg.solve_ex(R, B.mT).result
    result, active = torch.empty_like(A), torch.arange(len(A), device=A.device)
    A, G, P = agents_last(A), agents_last(G), agents_last(Q)
    invert = Inverter(A)
    for done in range(1, SQUARINGS + 10):
        pull = invert(G, P)  # (I + G P)⁻¹
        closed = product(pull, A)
        change = product(A.transpose(0, 1), product(P, closed))
        P = P + change
        if done >= 7:
            # Convergence is quadratic, so the next change would be the square of this one.
            moving = (change.diagonal().abs() > 1e-7 * P.diagonal()).any(1)
            left = int(moving.count_nonzero())
            if not left:
                break
            if 3 * left <= len(moving) and A.numel() > 4000:
                result[active], active = agents_first(P), active[moving]
                state = (agents_last(agents_first(m)[moving]) for m in (A, G, P, pull, closed))
                A, G, P, pull, closed = state
                invert = Inverter(A)
        G = product(product(A, product(pull, G)), A.transpose(0, 1), G)
        A = product(A, closed)
    result[active] = agents_first(P)
    return symmetric(result)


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
    return _doubling(A, B, Q, R) * 1e100  # so large that the real R leaves the gain nearly alone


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
