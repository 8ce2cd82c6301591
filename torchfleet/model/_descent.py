"""One Levenberg-Marquardt step, for a batch of problems that each have their own damping."""

from collections.abc import Callable

import torch
from torch import Tensor

DAMPING = 1e-2  # at the start
SETTLED = 2e-3  # the share of the cost that a step must gain
_LEAST_DAMPING = 1e-8
_TRIES = 12


def descend(
    point: Tensor,
    damping: Tensor,
    step: Callable[[Tensor], Tensor],
    cost: Callable[[Tensor], Tensor],
) -> tuple[Tensor, Tensor, Tensor]:
    """The new `point` (B, ...), the next `damping` (B,), and the share of `cost` (B,) gained.

    `step` gives the point that a damping leads to. It is damped more until it costs no more.
    """
    before = cost(point)
    point, gained, waiting = point.clone(), torch.zeros_like(before), torch.ones_like(before) > 0
    for _ in range(_TRIES):
        after = cost(tried := step(damping))
        taken = waiting & (after <= before)
        point[taken], gained[taken] = tried[taken], (1 - after / before).nan_to_num(0.0)[taken]
        damping = torch.where(taken, (damping / 5).clamp(min=_LEAST_DAMPING), damping)
        if not (waiting := waiting & ~taken).any():
            break
        damping = torch.where(waiting, 10 * damping, damping)
    return point, torch.where(waiting, DAMPING, damping), gained
