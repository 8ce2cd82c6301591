"""What a model says of its own law, and whether the data let the supervisor believe it."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._base._linalg import diagonal
from ..model.bayes._posterior import Posterior
from ..solve._affine import cheapest_offset, steady_state
from ..solve._lyapunov import lyapunov
from ._parts import Design
from ._thresholds import LONGEST_DELAY


class Appraisal(NamedTuple):
    """For a design's h agents.

    Attributes:
        white: whose residuals are white, so that the model's form is right as far as they show.
        validated: those of them whose law is admitted, and who are `sure` of B.
        rate: what the model says that a step on K0 costs; inf if it cannot tell.
        steady: what a validated one adds for holding the reference.
        recovery: what it says that its law will pay to bring the present state to rest.
        departure: (h, du) how far a validated law's input may go from K0's.
        ineffective: whose inputs have had no effect that the rows show, at any lag of a window.
    """

    white: Tensor
    validated: Tensor
    rate: Tensor
    steady: Tensor
    recovery: Tensor
    departure: Tensor
    ineffective: Tensor


def appraise(
    design: Design,
    noise: Tensor,
    motion: Tensor,
    state: Tensor,
    goal: Tensor,
    white: Tensor,
    admitted: Tensor,
    sure: Tensor,
    error: Tensor,
    most: float,
) -> Appraisal:
    """For errors of covariance `noise` (h, dx, dx), first steps of mean square `motion` (h, dx),
    the present `state` (h, ds), and the `goal` that rests at the reference. `error` (h,) is the
    `input_error`, and `most` the largest departure in standard deviations.
    """
    validated = white & admitted & sure
    # A wrong model takes the shaking that it causes for noise, which the first steps bound.
    share = (2 * motion / diagonal(noise)).nan_to_num(1.0).clamp(max=1).sqrt()
    calm, first = (
        design.noise(noise * share[:, None] * share[..., None]),
        design.with_gain(design.K0),
    )
    own, on_K0 = ((P * calm).sum((1, 2)) for P in (design.P, first.P))
    on_K0 = on_K0.where(first.ok & design.anchored, math.inf)
    # A K0 that is a function has no figure, but cannot cost less than the optimal law.
    # A cautious law's own figure leaves out the error that it allows for, which may double it.
    rate = (
        on_K0.minimum(3 * own)
        .where(design.anchored, own * (1 + design.has_memory))
        .nan_to_num(0.0, 0.0, 0.0)
    )
    steady = 0 * rate
    if goal.any() or design.drift.any():
        goal, steady = _cheapest_rest(design, goal)
    gap = (state - goal)[:, None]
    recovery = ((gap @ design.P) * gap).sum((1, 2)).nan_to_num(0.0, 0.0)
    closed, change = (design.A + design.B @ design.K)[validated], (design.K - design.K0)[validated]
    departure = torch.zeros_like(design.K[..., 0])
    spread = lyapunov(closed.mT, design.noise(noise[validated]))
    departure[validated] = diagonal(change @ spread @ change.mT).sqrt().nan_to_num(0.0, 0.0)
    rate = rate.where(admitted, on_K0.nan_to_num(0.0, math.inf))
    # One standard deviation for each two standard errors that B is from zero.
    departure = departure * (error.rsqrt() / 2).nan_to_num(0.0).clamp(max=most)[:, None]
    ineffective = white & (error > 1) & design.has_memory
    return Appraisal(white, validated, rate, steady * validated, recovery, departure, ineffective)


def _cheapest_rest(design: Design, goal: Tensor) -> tuple[Tensor, Tensor]:
    """That state near the `goal` (h, ds), and (h,) its input's cost, which K0 must pay too.

    The error's cost is left out: a model would use it to excuse its own law's drift.
    """
    A, B, K = design.A, design.B, design.K
    drift = design.drift + (A @ goal[..., None])[..., 0] - goal
    offset = cheapest_offset(A, B, drift, design.Q, design.R, K)
    rest = steady_state(A, B, drift, K, offset)
    u = K @ rest[..., None] + offset[..., None]
    return goal + rest, (u.mT @ design.R @ u)[:, 0, 0].nan_to_num(0.0, 0.0)


def input_uncertainty(design: Design, posterior: Posterior, P: Tensor) -> Tensor:
    """(h, du, du) `E[δBᵀ P δB]`. With memory, it adds up the errors that an input causes for as
    long as it is in the window.
    """
    dx, size = posterior.noise.shape[1], design.B.shape[1]
    error = posterior.uncertainty(P[:, :dx, :dx])
    now = design.slopes[..., size:]
    total = now.mT @ error @ now
    if size > dx:
        past, shift = design.slopes[..., dx:size], design.A[:, dx:, dx:]
        pulses = [design.B[:, dx:]]
        for _ in range(LONGEST_DELAY - 1):
            pulses.append(shift @ pulses[-1])
        z = past[:, None] @ torch.stack(pulses, 1)
        total = total + (z.mT @ error[:, None] @ z).sum(1)
    return total


def input_error(design: Design) -> Tensor:
    """(h,) `E[δBᵀ P δB]` over `BᵀPB`, with the inputs weighed by `R + BᵀPB`."""
    if (posterior := design.estimate.posterior) is None:
        return torch.zeros_like(design.P[:, 0, 0])
    error = input_uncertainty(design, posterior, design.P)
    effect = design.B.mT @ design.P @ design.B
    error, effect = torch.linalg.solve_ex(design.R + effect, torch.stack([error, effect])).result
    return diagonal(error).sum(1) / diagonal(effect).sum(1)
