"""For agents with no K0: excitation before the first model, and caution under a vague one."""

from dataclasses import replace

import torch
from torch import Tensor

from .._base._linalg import diagonal
from ._appraisal import input_uncertainty
from ._parts import Design, Setup

_RANGE = 0.3  # of the inputs' range
_FIRST = 0.03  # of the cost of a step's motion
_STILL, _LOUDER = 1e-12, 30  # the first excitation's cost if nothing has moved, and its growth


def excitation(setup: Setup, motion: Tensor, step: int) -> Tensor:
    """(H, du, du) exploration that shows what the inputs do before the state has run away.

    Args:
        motion: (H, dx) the mean square of the steps so far.
    """
    cost = (diagonal(setup.Q) * motion).sum(1, keepdim=True)
    growth = _LOUDER ** min(step - 1, 20)
    level = torch.where(cost > 0, min(1, _FIRST * growth) * cost, _STILL * growth * (step > 0))
    sizes = (level / diagonal(setup.R) / setup.R.shape[1]).sqrt()
    if setup.limits is not None:  # whoever gives limits says that anything within them is safe
        span = _RANGE * (setup.limits[1] - setup.limits[0])
        sizes = torch.where(
            span.isfinite(), torch.where(cost > 0, sizes.minimum(span), span), sizes
        )
    return sizes.diag_embed()


def cautious(design: Design, agents: Tensor) -> Design:
    """The design with the gains of `agents` (h,) lowered as far as B is unknown.

    A law with memory is cautious already.
    """
    posterior = design.estimate.posterior
    if posterior is None or not agents.any() or design.has_memory:
        return design
    curvature = design.R + design.B.mT @ design.P @ design.B
    error = input_uncertainty(design, posterior, design.P)
    K = torch.linalg.solve_ex(curvature + error, curvature @ design.K).result
    return replace(design, K=torch.where(agents[:, None, None] & K.isfinite(), K, design.K))
