"""The default schedule: refit as the data grow, and explore as much as ignorance costs."""

import math
from typing import Any

import torch
from torch import Tensor

from ..._base._checks import real_number
from ..._base._linalg import diagonal, eye_like
from ...data._transitions import Transitions
from ...model.bayes._posterior import Posterior
from ...solve._lyapunov import lyapunov
from .._appraisal import input_uncertainty
from .._parts import Design, Saved, Schedule, Setup

# What exploration may cost per step, as shares of:
_BLIND = 0.5  # the first step's motion, before any model
_ON_K0 = 0.3  # the cost of the noise, while on K0
_OF_IGNORANCE = 0.15  # what the error in B costs, on a learned gain ...
_AT_MOST = 0.2  # ... but no more than this of the cost of the noise
# A family's prior can hold the error in B still, where agents differ in a way that closed loops
# hide. In a long run the share then rises, as far as exploring at that cost would have told:
_HIDDEN, _WORTH, _PATIENCE = 0.7, 10, 1500  # the most, the slope, and steps to a column
# With memory a delay must show too, and it hides in other columns than B:
_AT_LEAST = 0.1  # falls as the root of the rows to a weight


class BalancedSchedule(Schedule):
    """Refit each time the data have grown by `growth`. No setting is in the plant's units.

    Exploration is shaped by `(R + E[BᵀPB])⁻¹`, so that each direction costs the same. Its cost
    per step is a share of what the error in B is expected to cost, which balances the two.
    """

    level: Saved[Tensor]
    first_motion: Saved[Tensor | None]

    def __init__(self, growth: float = 0.15) -> None:
        self.growth = real_number("growth", growth, positive=True)

    def start(self, setup: Setup) -> None:
        super().start(setup)
        self.level = setup.K0.new_zeros(len(setup.K0))
        self.first_motion = torch.zeros_like(self.level)

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"growth": self.growth}

    def epoch_end(self, epoch: int, step: int) -> int:
        return step + max(1, math.floor(self.growth * step))

    def observe(self, data: Transitions) -> None:
        """Before the first model, raise exploration from nearly nothing until it shows."""
        if self.first_motion is None:
            return
        moved = data.x_next - data.x
        answer = moved @ self.setup.K0.mT
        effort = ((answer @ self.setup.R) * answer).sum(2).amax(1)
        motion = effort + ((moved @ self.setup.Q) * moved).sum(2).amax(1)
        first = self.first_motion == 0
        self.first_motion = torch.where(first, motion, self.first_motion)
        # If inputs are cheap, exploration sized by R alone would throw the state far.
        start = torch.where(effort > 0, torch.minimum(effort, 1e-3 * motion), 1e-4 * motion)
        change = torch.where(motion > 0, 30 * self.first_motion / motion, 1).clamp(max=30)
        level = torch.minimum(self.level * change, _BLIND * self.first_motion)
        self.level = torch.where(first, start, level).nan_to_num(0.0, 0.0)

    def exploration(self, epoch: int, design: Design | None, learned: Tensor) -> Tensor:
        if design is None:
            return _shaped(self.setup.R, self.level)
        self.first_motion = None
        K0, Q, R = design.K0, design.Q, design.R
        A, B, posterior = design.A, design.B, design.estimate.posterior
        if posterior is None:  # nothing is known of the error, so fall as the paper's experiment
            return _shaped(R + B.mT @ design.P @ B, self.level[design.agents] / design.step**0.5)

        # The P of a model that failed the gate may be absurd; that of K0 is not, over a horizon
        # that the rows cover. A fixed one would starve a plant that is sampled fast.
        P, horizon = design.P.clone(), max(16, design.step // 4)
        P[~learned] = _cost_to_go((A + B @ K0)[~learned], (Q + K0.mT @ R @ K0)[~learned], horizon)
        (_, du, dx), noise = self.setup.K0.shape, design.noise(posterior.noise)
        slopes = design.slopes[..., -du:]
        curvature = R + _effect(design, posterior, P)
        noise_cost = diagonal(P @ noise).sum(1)

        # An error δB moves the gain by -curvature⁻¹ δBᵀ P (A + BK).
        closed = torch.where(learned[:, None, None], A + B @ design.K, 0)
        pushed = P[:, :dx] @ closed
        metric = pushed @ lyapunov(closed.mT, noise) @ pushed.mT
        error = slopes.mT @ posterior.uncertainty(metric) @ slopes
        ignorance = diagonal(torch.linalg.solve_ex(curvature, error).result).sum(1)
        rate: Tensor | float = _OF_IGNORANCE
        most = min(_HIDDEN, design.step / (_PATIENCE * (dx + du)))
        if most > _OF_IGNORANCE and posterior.heads.shape[1] and not design.has_memory:
            worth = ignorance * _telling(posterior, slopes, curvature) * design.step
            rate = (_WORTH * worth).nan_to_num(0.0).clamp(_OF_IGNORANCE, most)
        level = torch.minimum(rate * ignorance, _AT_MOST * noise_cost)
        if design.has_memory:
            floor = _AT_LEAST * min(1, len(design.entries) / design.step) ** 0.5
            level = level.maximum(floor * noise_cost)
        level = torch.where(learned, level, _ON_K0 * noise_cost)
        return _shaped(curvature, level * posterior.informed)


def _effect(design: Design, posterior: Posterior, P: Tensor) -> Tensor:
    """(h, du, du) what `BᵀPB` is taken to be."""
    dx, slopes = posterior.noise.shape[1], design.slopes[..., design.A.shape[1] :]
    effect = design.B.mT @ P @ design.B
    error = slopes.mT @ posterior.uncertainty(P[:, :dx, :dx]) @ slopes
    if not design.has_memory:
        return effect + error
    # Chance gives each of many lags some effect. Unless that is discounted, exploration that is too
    # faint to show passes for one that does, and never grows.
    chance = diagonal(input_uncertainty(design, posterior, P)) / diagonal(effect)
    real = (1 + chance).rsqrt().nan_to_num(0.0)
    return effect * real[:, None] * real[..., None] + error


def _telling(posterior: Posterior, slopes: Tensor, curvature: Tensor) -> Tensor:
    """(h,) the share by which exploration of unit cost raises the precision of B."""
    error = posterior.uncertainty(torch.linalg.inv_ex(posterior.noise).inverse)
    error = torch.linalg.solve_ex(curvature, slopes.mT @ error @ slopes).result
    return diagonal(error).sum(1) / curvature.shape[1] ** 2


def _cost_to_go(closed: Tensor, cost: Tensor, steps: int) -> Tensor:
    """Over about so many `steps`, and discounted if the closed loop seems to grow."""
    radius = torch.linalg.eigvals(closed.nan_to_num(0.0, 0.0, 0.0)).abs().amax(1)
    closed = closed / radius.clamp(min=1)[:, None, None]
    for _ in range(1, steps.bit_length()):
        cost, closed = cost + closed.mT @ cost @ closed, closed @ closed
    return cost


def _shaped(curvature: Tensor, level: Tensor) -> Tensor:
    """F with `tr(curvature F Fᵀ) = level`, shared equally among the inputs' directions."""
    factor, failed = torch.linalg.cholesky_ex(curvature)
    root = torch.linalg.solve_triangular(factor.mT, eye_like(curvature), upper=True)
    root = root * (level.clamp(min=0) / curvature.shape[-1]).sqrt()[:, None, None]
    return torch.where(((failed == 0) & root.isfinite().all((1, 2)))[:, None, None], root, 0)
