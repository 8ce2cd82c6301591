"""When a planner with nothing to go back to should learn, rather than lower its cost."""

import torch
from torch import Tensor

from ._objective import Objective

_FAR = 5  # times what one usual step changes the cost
_LEVEL = 0.25  # of what is to be gained
_BUDGET = 2  # times √(horizon · steps), so that the share of such steps falls to zero


def stuck(objective: Objective, z: Tensor, motion: Tensor, costs: Tensor) -> Tensor:
    """(H,) who is far from a better state, and neither nears nor leaves it.

    The cost is probed along each axis, with no model.

    Args:
        z: (H, dx + du) the state and input, measured from what is wanted.
        motion: (H, dx) a usual step.
        costs: (H, k) costs per step that must all be like the present one.
    """
    axes = torch.nn.functional.pad(motion.diag_embed(), (0, z.shape[1] - motion.shape[1]))
    lengths = 2 ** torch.arange(20).to(z)
    offsets = (lengths[:, None, None] * torch.cat([axes, -axes], 1)[:, None]).flatten(1, 2)
    values = objective.stage(torch.cat([z[:, None], z[:, None] + offsets], 1))
    gains = (values[:, :1] - values[:, 1:]).nan_to_num(0.0, 0.0, 0.0)
    best, near = gains.amax(1), gains[:, : 2 * motion.shape[1]].abs().amax(1)
    return (best > _FAR * near) & ((costs - values[:, :1]).abs().amax(1) < _LEVEL * best)


def may_wander(spent: Tensor, step: int, horizon: int) -> Tensor:
    """(H,) who has not used up the steps that may go to learning alone."""
    return spent < _BUDGET * (horizon * step) ** 0.5
