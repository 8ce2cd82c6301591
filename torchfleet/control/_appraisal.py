"""What a model says of its own law, and whether the data let the supervisor believe it."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._base._linalg import diagonal
from ..model.bayes._posterior import Posterior
from ..solve._affine import steady_state
from ..solve._lyapunov import lyapunov
from ._parts import Design


class Appraisal(NamedTuple):
    """For a design's h agents.

    Attributes:
        white: whose residuals are white, so that the model's form is right as far as they show.
        validated: those of them whose law is admitted, and whose B is known.
        rate: what the model says that a step on K0 costs; inf if it cannot tell.
        departure: (h, du) the standard deviation of a validated law's input less K0's.
    """

    white: Tensor
    validated: Tensor
    rate: Tensor
    departure: Tensor


def appraise(
    design: Design, noise: Tensor, motion: Tensor, white: Tensor, admitted: Tensor, tolerance: float
) -> Appraisal:
    """For errors of covariance `noise` (h, dx, dx), and first steps of mean square `motion`."""
    validated = white & admitted & (_input_error(design) < tolerance)
    # A wrong model takes the shaking that it causes for noise, which the first steps bound.
    share = (2 * motion / diagonal(noise)).nan_to_num(1.0).clamp(max=1).sqrt()
    calm, first = (
        design.noise(noise * share[:, None] * share[..., None]),
        design.with_gain(design.K0),
    )
    own, on_K0 = ((P * calm).sum((1, 2)) for P in (design.P, first.P))
    on_K0 = on_K0.where(first.ok & design.anchored, math.inf)
    # A K0 that is a function has no figure, but cannot cost less than the optimal law.
    rate = on_K0.minimum(3 * own).where(design.anchored, own).nan_to_num(0.0, 0.0, 0.0)
    closed, change = (design.A + design.B @ design.K)[validated], (design.K - design.K0)[validated]
    departure = torch.zeros_like(design.K[..., 0])
    spread = lyapunov(closed.mT, design.noise(noise[validated]))
    departure[validated] = diagonal(change @ spread @ change.mT).sqrt().nan_to_num(0.0, 0.0)
    return Appraisal(
        white, validated, rate.where(admitted, on_K0.nan_to_num(0.0, math.inf)), departure
    )


def standing_cost(design: Design) -> Tensor:
    """(h,) that of the state at which the law rests under the model's constant force."""
    s = steady_state(design.A, design.B, design.drift, design.K, design.offset)[..., None]
    u = design.K @ s + design.offset[..., None]
    return (s.mT @ design.Q @ s + u.mT @ design.R @ u)[:, 0, 0].nan_to_num(0.0, 0.0)


def input_uncertainty(design: Design, posterior: Posterior) -> Tensor:
    """(h, du, du) `E[δBᵀ P δB]`."""
    dx, slopes = posterior.noise.shape[1], design.slopes[..., -design.B.shape[2] :]
    return slopes.mT @ posterior.uncertainty(design.P[:, :dx, :dx]) @ slopes


def _input_error(design: Design) -> Tensor:
    """(h,) `E[δBᵀ P δB]` over `BᵀPB`, with the inputs weighed by `R + BᵀPB`."""
    if (posterior := design.estimate.posterior) is None:
        return torch.zeros_like(design.P[:, 0, 0])
    error = input_uncertainty(design, posterior)
    effect = design.B.mT @ design.P @ design.B
    error, effect = torch.linalg.solve_ex(design.R + effect, torch.stack([error, effect])).result
    return diagonal(error).sum(1) / diagonal(effect).sum(1)
